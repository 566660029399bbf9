// The readers' side of the two-bucket table.
//
// A lookup by tags checks only that the count of departures is unchanged. The writer fills a slot
// before it sets the tag, and counts between clearing a tag and filling that slot again, so what
// passes the check is whole. It also counts between setting a moving entry's new tag and clearing
// its old one, so a key whose tag is in neither word was absent.
//
// If that check fails, or the table has no tags, the reader goes by the buckets alone. It takes a
// bucket's state, reads its slots, and checks that the state is unchanged. The writer overwrites a
// slot only after a state that marks it free. A moving entry is published in its new bucket before
// it leaves the old one. That leaves one way to miss it: it moves from the second bucket to the
// first between the two reads. So a miss in the second bucket also checks the first bucket's state
// again. A failed check means that a write has completed, and the reader tries that key again.
//
// Any time may pass between the steps of a lookup: each check is of all that came before it.
#pragma once

#include <cstdint>
#include <span>

#include "lib/base/bits.h"
#include "lib/base/isa.h"
#include "lib/cuckoo/first_round_avx512.h"
#include "lib/cuckoo/tag_round_avx2.h"

namespace roost::cuckoo {

template <typename S, typename Memory>
class Reader {
 public:
  using Key = typename S::Key;
  using Keys = std::span<const Key>;

  static void Start(const S& table, Isa isa, Keys keys, Search& search) {
    isa == Isa::kPortable ? AimAll(table, keys, search) : StartAvx2(table, keys, search);
  }

  static void Advance(const S& table, Isa isa, Keys keys, Search& search, Value* values,
                      FetchQueue* queue) {
    if (isa == Isa::kPortable || keys.size() < kFewestForVectors) {
      AdvancePortable(table, keys, search, values, queue);
    } else if constexpr (QuarterKeys<Bucket>) {
      (isa == Isa::kAvx512 ? AdvanceAvx512 : AdvanceAvx2)(table, keys, search, values, queue);
    } else {
      AdvanceAvx2(table, keys, search, values, queue);
    }
  }

  static void Finish(const S& table, Isa isa, Keys keys, const Search& search, Value* values) {
    uint32_t stale =
        (isa == Isa::kPortable ? FinishPortable : FinishAvx2)(table, keys, search, values);
    while (stale != 0) [[unlikely]] {
      const int i = std::countr_zero(stale);
      if (Retry(table, keys[i], values[i])) stale &= stale - 1;
    }
  }

  static void Find(const S& table, const Key& key, Value& value) {
    Search search;
    AimAll(table, {&key, 1}, search);
    AdvancePortable(table, {&key, 1}, search, &value, nullptr);
    if (FinishPortable(table, {&key, 1}, search, &value) == 0) return;
    while (!Retry(table, key, value)) {
    }
  }

 private:
  using Bucket = typename S::Bucket;
  using Portable = PortableMatch<Memory>;

  static constexpr size_t kFewestForVectors = 4;

  // The steps for each instruction set.

  [[ROOST_AVX2, gnu::flatten]] static void StartAvx2(const S& table, Keys keys, Search& search) {
    AimAll(table, keys, search);
  }

  [[ROOST_AVX512, gnu::flatten]] static void AdvanceAvx512(const S& table, Keys keys,
                                                           Search& search, Value* values,
                                                           FetchQueue* queue) {
    ReadFirst<TagRoundAvx2, FirstRoundAvx512>(table, keys, search, values, queue);
  }
  [[ROOST_AVX2, gnu::flatten]] static void AdvanceAvx2(const S& table, Keys keys, Search& search,
                                                       Value* values, FetchQueue* queue) {
    ReadFirst<TagRoundAvx2, FirstRound<Avx2Match, Memory>>(table, keys, search, values, queue);
  }
  [[gnu::noinline]] static void AdvancePortable(const S& table, Keys keys, Search& search,
                                                Value* values, FetchQueue* queue) {
    ReadFirst<TagRound<Portable, Memory>, FirstRound<Portable, Memory>>(table, keys, search, values,
                                                                        queue);
  }

  [[ROOST_AVX2, gnu::flatten]] static uint32_t FinishAvx2(const S& table, Keys keys,
                                                          const Search& search, Value* values) {
    return ReadLast<Avx2Match>(table, keys, search, values);
  }
  [[gnu::noinline]] static uint32_t FinishPortable(const S& table, Keys keys, const Search& search,
                                                   Value* values) {
    return ReadLast<Portable>(table, keys, search, values);
  }

  static void AimAll(const S& table, Keys keys, Search& search) {
    table.tags.size() != 0 ? Aim<Memory, true>(table, keys, search)
                           : Aim<Memory, false>(table, keys, search);
  }

  template <typename ByTags, typename ByBuckets>
  static void ReadFirst(const S& table, Keys keys, Search& search, Value* values,
                        FetchQueue* queue) {
    search.by_tags = table.tags.size() != 0;
    if (search.by_tags) {
      search.seen = Memory::Load(table.departures);
      // An entry leaves the stash only once it has a tag.
      search.by_tags = Memory::Load(table.stashed) == 0;
    }
    if (search.by_tags) {
      ByTags::ReadTags(table, keys.size(), search);
      return ByTags::FetchSlots(table, search, queue);
    }
    search.seen = Memory::Load(table.epoch);
    ByBuckets::Run(table, keys, values, search);
  }

  // This and the next two return a bit for each key whose answer cannot be trusted.
  template <typename Match>
  static uint32_t ReadLast(const S& table, Keys keys, const Search& search, Value* values) {
    if (!search.by_tags) return ReadSeconds<Match>(table, keys, search, values);
    const uint32_t unsure = TagRound<Match, Memory>::ReadSlots(table, keys, search, values);
    if (Memory::Unchanged(table.departures, search.seen)) [[likely]]
      return unsure;
    return ByBuckets<Match>(table, keys, values);
  }

  template <typename Match>
  static uint32_t ByBuckets(const S& table, Keys keys, Value* values) {
    Search search;
    Aim<Memory, false>(table, keys, search);
    search.seen = Memory::Load(table.epoch);
    FirstRound<Match, Memory>::Run(table, keys, values, search);
    return ReadSeconds<Match>(table, keys, search, values);
  }

  template <typename Match>
  static uint32_t ReadSeconds(const S& table, Keys keys, const Search& search, Value* values) {
    const Bucket* const buckets = table.buckets.data();
    uint32_t stale = search.stale;
    for (const size_t i : Bits(search.onward)) {
      const Bucket& second = buckets[search.seconds[i]];
      const uint32_t seen = Memory::Load(second.state);
      values[i] = Probe<Match, Memory>(second, seen, keys[i]);
      if (!Memory::Unchanged(second.state, seen) ||
          !Memory::Unchanged(buckets[search.firsts[i]].state, search.states[i])) [[unlikely]] {
        stale |= 1U << i;
      }
    }

    if (Memory::Load(table.stashed) != 0) [[unlikely]] {
      for (const size_t i : Bits(search.onward)) {
        if (values[i] == kAbsent && !SearchStash(table, keys[i], values[i])) stale |= 1U << i;
      }
    }
    const auto epoch = static_cast<uint32_t>(search.seen);
    return Memory::Unchanged(table.epoch, epoch) ? stale : FirstBits(keys.size());
  }

  [[gnu::noinline]] static bool Retry(const S& table, const Key& key, Value& value) {
    return ByBuckets<Portable>(table, {&key, 1}, &value) == 0;
  }

  [[gnu::noinline]] static bool SearchStash(const S& table, const Key& key, Value& value) {
    for (uint32_t i = 0; i < kStashBuckets && value == kAbsent; ++i) {
      const Bucket& bucket = table.buckets[table.bucket_count + i];
      const uint32_t seen = Memory::Load(bucket.state);
      if ((seen & state::kValid) == 0) continue;
      value = Probe<Portable, Memory>(bucket, seen, key);
      if (!Memory::Unchanged(bucket.state, seen)) return false;
    }
    return true;
  }
};

}  // namespace roost::cuckoo
