// The first round of a lookup without tags: hash every key, and read its first bucket.
//
// What limits a lookup is how many cache misses are in flight, and the processor overlaps only
// those within a few hundred instructions. So the prefetches go out in a loop that does nothing
// else.
#pragma once

#include <bit>
#include <cstdint>
#include <span>

#include "lib/base/isa.h"
#include "lib/cuckoo/match.h"
#include "lib/cuckoo/storage.h"

namespace roost::cuckoo {

// What the first round leaves for the second.
struct alignas(kCacheLine) Probes {
  uint32_t firsts[kBurst];
  uint32_t seconds[kBurst];
  uint32_t states[kBurst];  // Of the first buckets.

  // A bit for each key.
  uint32_t onward;  // Not found, and the filter says that it may lie elsewhere.
  uint32_t stale;   // Its bucket changed while it was read.
};

template <typename Memory, typename Bucket>
inline void PrefetchSeconds(const Bucket* buckets, const Probes& probes, uint32_t keys) {
  for (; keys != 0; keys &= keys - 1)
    PrefetchBucket<Memory>(buckets[probes.seconds[std::countr_zero(keys)]]);
}

// Free of branches, since which bucket holds a key cannot be predicted.
template <typename Match, typename Memory, typename Bucket>
inline Value Probe(const Bucket& bucket, uint32_t seen, const typename Bucket::Key& key) {
  const uint32_t slots = Match::Slots(bucket, key) & seen;
  const Value value =
      Memory::Load(bucket.values[std::countr_zero(slots | 1U << (Bucket::kSlots - 1))]);
  return value & -static_cast<uint32_t>(slots != 0);
}

// A key at a time. first_round_avx512.h has the twin that takes sixteen.
template <typename M, typename Memory>
struct FirstRound {
  using Match = M;

  template <typename S>
  static void Run(const S& table, std::span<const typename S::Key> keys, Value* values,
                  Probes& probes) {
    const auto* const buckets = table.buckets.data();
    const uint32_t count = table.bucket_count;
    uint32_t filter_bits[kBurst];
    // The next few are hashed while the last are on their way.
    constexpr size_t kAtOnce = 8;
    for (size_t begin = 0; begin < keys.size(); begin += kAtOnce) {
      const size_t end = std::min(begin + kAtOnce, keys.size());
      for (size_t i = begin; i < end; ++i) {
        const uint64_t hash = table.hash(keys[i]);
        probes.firsts[i] = Reduce(hash, count);
        probes.seconds[i] = Reduce(hash >> 32, count);
        filter_bits[i] = state::FilterBit(hash);
      }
      for (size_t i = begin; i < end; ++i) PrefetchBucket<Memory>(buckets[probes.firsts[i]]);
    }

    uint32_t onward = 0;
    uint32_t stale = 0;
    for (size_t i = 0; i < keys.size(); ++i) {
      const auto& first = buckets[probes.firsts[i]];
      const uint32_t seen = Memory::Load(first.state);
      const Value value = Probe<Match, Memory>(first, seen, keys[i]);
      if (!Memory::Unchanged(first.state, seen)) [[unlikely]]
        stale |= 1U << i;
      values[i] = value;
      probes.states[i] = seen;
      onward |= (static_cast<uint32_t>(value == kAbsent) &
                 static_cast<uint32_t>((seen & filter_bits[i]) != 0))
                << i;
    }
    PrefetchSeconds<Memory>(buckets, probes, onward);
    probes.onward = onward;
    probes.stale = stale;
  }
};

}  // namespace roost::cuckoo
