// A burst's lookup between its steps, and the first step.
#pragma once

#include <cstdint>
#include <span>

#include "lib/base/isa.h"
#include "lib/cuckoo/storage.h"

namespace roost::cuckoo {

struct alignas(kCacheLine) Search {
  // From Start.
  uint64_t digests[kBurst];
  uint32_t firsts[kBurst];
  uint32_t seconds[kBurst];
  uint32_t lows[kBurst];  // The halves of the hashes that give the tag and the filter's bit.

  // By tags: where each key's tag lies.
  uint32_t offsets[kBurst];  // Of the buckets, in bytes.
  uint32_t slots[kBurst];
  static_assert(kMostTaggedBytes <= UINT32_MAX);

  // By buckets.
  uint32_t states[kBurst];  // Of the first buckets.

  bool by_tags;
  uint64_t seen;  // The departures, or the epoch.

  // A bit for each key.
  uint32_t onward;  // Finish has a bucket to read for it.
  uint32_t stale;   // Its first bucket changed while it was read.
};

// Hashes each key, and fetches its tags or its first bucket.
template <typename Memory, bool Tagged, typename S>
inline void Aim(const S& table, std::span<const typename S::Key> keys, Search& search) {
  const auto* const buckets = table.buckets.data();
  const uint32_t* const tags = table.tags.data();
  const uint32_t count = table.bucket_count;
  for (size_t i = 0; i < keys.size(); ++i) {
    const uint64_t digest = table.digest(keys[i]);
    const uint64_t hash = digest * table.spread;
    const uint32_t first = Reduce(hash, count);
    const uint32_t second = Reduce(hash >> 32, count);
    if constexpr (Tagged) {
      Memory::Prefetch(&tags[first]);
      Memory::Prefetch(&tags[second]);
    } else {
      PrefetchBucket<Memory>(buckets[first]);
    }
    search.digests[i] = digest;
    search.firsts[i] = first;
    search.seconds[i] = second;
    search.lows[i] = hash;
  }
}

}  // namespace roost::cuckoo
