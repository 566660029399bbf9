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
#pragma once

#include <bit>
#include <cstdint>
#include <span>

#include "lib/base/isa.h"
#include "lib/cuckoo/first_round_avx512.h"
#include "lib/cuckoo/storage.h"
#include "lib/cuckoo/tag_round.h"
#include "lib/cuckoo/tag_round_avx512.h"

namespace roost::cuckoo {

template <typename S, typename Memory>
class Reader {
 public:
  using Key = typename S::Key;

  static void Lookup(const S& table, Isa isa, std::span<const Key> keys, Value* values) {
    uint32_t stale = 0;
    if (isa == Isa::kAvx512 && keys.size() >= kFewestForVectors) {
      stale = AttemptAvx512(table, keys, values);
    } else if (isa != Isa::kPortable) {
      stale = AttemptAvx2(table, keys, values);
    } else {
      stale = AttemptPortable(table, keys, values);
    }
    while (stale != 0) [[unlikely]] {
      const int i = std::countr_zero(stale);
      if (Retry(table, keys[i], values[i])) stale &= stale - 1;
    }
  }

 private:
  using Bucket = typename S::Bucket;
  using Portable = PortableMatch<Memory>;

  static constexpr size_t kFewestForVectors = 4;

  [[ROOST_AVX512, gnu::flatten]] static uint32_t AttemptAvx512(const S& table,
                                                               std::span<const Key> keys,
                                                               Value* values) {
    if constexpr (HasVectorRounds<S>) {
      return Attempt<TagRoundAvx512, FirstRoundAvx512>(table, keys, values);
    } else {
      return Attempt<TagRound<Avx512Match, Memory>, FirstRound<Avx512Match, Memory>>(table, keys,
                                                                                     values);
    }
  }
  [[ROOST_AVX2, gnu::flatten]] static uint32_t AttemptAvx2(const S& table,
                                                           std::span<const Key> keys,
                                                           Value* values) {
    return Attempt<TagRound<Avx2Match, Memory>, FirstRound<Avx2Match, Memory>>(table, keys, values);
  }
  [[gnu::noinline]] static uint32_t AttemptPortable(const S& table, std::span<const Key> keys,
                                                    Value* values) {
    return Attempt<TagRound<Portable, Memory>, FirstRound<Portable, Memory>>(table, keys, values);
  }
  [[gnu::noinline]] static bool Retry(const S& table, const Key& key, Value& value) {
    return ByBuckets<FirstRound<Portable, Memory>>(table, {&key, 1}, &value) == 0;
  }

  // This and the next return a bit for each key whose answer cannot be trusted.
  template <typename ByTags, typename Round>
  static uint32_t Attempt(const S& table, std::span<const Key> keys, Value* values) {
    if (table.tags.size() != 0) {
      const uint64_t departures = Memory::Load(table.departures);
      // An entry leaves the stash only once it has a tag.
      if (Memory::Load(table.stashed) == 0) [[likely]] {
        const uint32_t unsure = ByTags::Run(table, keys, values);
        if (Memory::Unchanged(table.departures, departures)) [[likely]]
          return unsure;
      }
    }
    return ByBuckets<Round>(table, keys, values);
  }

  template <typename Round>
  static uint32_t ByBuckets(const S& table, std::span<const Key> keys, Value* values) {
    const Bucket* const buckets = table.buckets.data();
    const uint32_t epoch = Memory::Load(table.epoch);
    Probes probes;
    Round::Run(table, keys, values, probes);

    uint32_t stale = probes.stale;
    for (uint32_t rest = probes.onward; rest != 0; rest &= rest - 1) {
      const int i = std::countr_zero(rest);
      const Bucket& second = buckets[probes.seconds[i]];
      const uint32_t seen = Memory::Load(second.state);
      values[i] = Probe<typename Round::Match, Memory>(second, seen, keys[i]);
      if (!Memory::Unchanged(second.state, seen) ||
          !Memory::Unchanged(buckets[probes.firsts[i]].state, probes.states[i])) [[unlikely]] {
        stale |= 1U << i;
      }
    }

    if (Memory::Load(table.stashed) != 0) [[unlikely]] {
      for (uint32_t rest = probes.onward; rest != 0; rest &= rest - 1) {
        const int i = std::countr_zero(rest);
        if (values[i] == kAbsent && !SearchStash(table, keys[i], values[i])) stale |= 1U << i;
      }
    }
    if (!Memory::Unchanged(table.epoch, epoch)) [[unlikely]] {
      return (uint64_t{1} << keys.size()) - 1;
    }
    return stale;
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
