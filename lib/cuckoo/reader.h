// The readers' side of the two-bucket table.
//
// A reader takes a bucket's state, reads its slots, and checks that the state is unchanged. The
// writer overwrites a slot only after a state that marks it free, so what passes the check is
// whole. A moving entry is published in its new bucket before it leaves the old one. That leaves
// one way to miss it: it moves from the second bucket to the first between the two reads. So a miss
// in the second bucket also checks the first bucket's state again.
//
// A failed check means that a write has completed, and the reader tries that key again.
#pragma once

#include <bit>
#include <cstdint>
#include <span>

#include "lib/base/isa.h"
#include "lib/cuckoo/match.h"
#include "lib/cuckoo/storage.h"

namespace roost::cuckoo {

template <typename S, typename Memory>
class Reader {
 public:
  using Key = typename S::Key;

  static void Lookup(const S& table, Isa isa, std::span<const Key> keys, Value* values) {
    uint32_t stale = 0;
    if (isa == Isa::kAvx512) {
      stale = AttemptAvx512(table, keys, values);
    } else if (isa == Isa::kAvx2) {
      stale = AttemptAvx2(table, keys, values);
    } else {
      stale = AttemptPortable(table, keys, values);
    }
    while (stale != 0) [[unlikely]] {
      const int i = std::countr_zero(stale);
      if (AttemptPortable(table, keys.subspan(i, 1), values + i) == 0) stale &= stale - 1;
    }
  }

 private:
  using Bucket = typename S::Bucket;

  [[ROOST_AVX512, gnu::flatten]] static uint32_t AttemptAvx512(const S& table,
                                                               std::span<const Key> keys,
                                                               Value* values) {
    return Attempt<Avx512Match>(table, keys, values);
  }
  [[ROOST_AVX2, gnu::flatten]] static uint32_t AttemptAvx2(const S& table,
                                                           std::span<const Key> keys,
                                                           Value* values) {
    return Attempt<Avx2Match>(table, keys, values);
  }
  [[gnu::noinline]] static uint32_t AttemptPortable(const S& table, std::span<const Key> keys,
                                                    Value* values) {
    return Attempt<PortableMatch<Memory>>(table, keys, values);
  }

  static void Prefetch(const Bucket* bucket) {
    Memory::Prefetch(bucket);
    if constexpr (sizeof(Bucket) > kCacheLine) {
      Memory::Prefetch(reinterpret_cast<const char*>(bucket) + kCacheLine);
    }
  }

  // Free of branches, since which bucket holds a key cannot be predicted.
  template <typename Match>
  static Value Probe(const Bucket& bucket, uint32_t seen, const Key& key) {
    const uint32_t slots = Match::Slots(bucket, key) & seen;
    const Value value =
        Memory::Load(bucket.values[std::countr_zero(slots | 1U << (Bucket::kSlots - 1))]);
    return value & -static_cast<uint32_t>(slots != 0);
  }

  // Returns a bit for each key whose answer a write has made stale.
  template <typename Match>
  static uint32_t Attempt(const S& table, std::span<const Key> keys, Value* values) {
    const Bucket* const buckets = table.buckets.data();
    const uint32_t count = table.bucket_count;
    const uint32_t epoch = Memory::Load(table.epoch);

    uint64_t hashes[kBurst];
    const Bucket* firsts[kBurst];
    for (size_t i = 0; i < keys.size(); ++i) {
      hashes[i] = table.hash(keys[i]);
      firsts[i] = &buckets[Reduce(hashes[i], count)];
      Prefetch(firsts[i]);
    }

    uint32_t stale = 0;
    uint32_t states[kBurst];
    uint8_t onward[kBurst];
    size_t onward_count = 0;
    for (size_t i = 0; i < keys.size(); ++i) {
      const Bucket& first = *firsts[i];
      const uint32_t seen = Memory::Load(first.state);
      const Value value = Probe<Match>(first, seen, keys[i]);
      if (!Memory::Unchanged(first.state, seen)) [[unlikely]]
        stale |= 1U << i;
      values[i] = value;
      states[i] = seen;
      onward[onward_count] = i;
      onward_count += static_cast<size_t>(value == kAbsent) &
                      static_cast<size_t>((seen & state::FilterBit(hashes[i])) != 0);
    }

    for (size_t j = 0; j < onward_count; ++j) {
      Prefetch(&buckets[Reduce(hashes[onward[j]] >> 32, count)]);
    }
    for (size_t j = 0; j < onward_count; ++j) {
      const size_t i = onward[j];
      const Bucket& second = buckets[Reduce(hashes[i] >> 32, count)];
      const uint32_t seen = Memory::Load(second.state);
      values[i] = Probe<Match>(second, seen, keys[i]);
      if (!Memory::Unchanged(second.state, seen) || !Memory::Unchanged(firsts[i]->state, states[i]))
          [[unlikely]] {
        stale |= 1U << i;
      }
    }

    if (Memory::Load(table.stashed) != 0) [[unlikely]] {
      for (size_t j = 0; j < onward_count; ++j) {
        const size_t i = onward[j];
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
      value = Probe<PortableMatch<Memory>>(bucket, seen, key);
      if (!Memory::Unchanged(bucket.state, seen)) return false;
    }
    return true;
  }
};

}  // namespace roost::cuckoo
