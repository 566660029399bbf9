// Insertion by random walk: displace a random entry to its other bucket, until one has room.
//
// The walk is planned before anything moves, so that the chain can be applied from its free end
// and a walk that fails changes nothing.
#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>

#include "lib/base/random.h"
#include "lib/cuckoo/chain.h"

namespace roost::cuckoo {

template <typename S>
bool SearchRandomWalk(const S& table, uint64_t hash, int max_moves, Random& random, Chain& chain) {
  auto* const begin = chain.steps.begin();
  auto* end = begin;
  uint32_t bucket = random.Below(2) == 0 ? table.First(hash) : table.Second(hash);
  for (int step = 0; step < max_moves; ++step) {
    // A walk that comes back to a bucket drops the loop, which would have moved an entry twice.
    end = std::find_if(begin, end, [&](Position position) { return position.bucket == bucket; });
    *end = {bucket, static_cast<int>(random.Below(S::Bucket::kSlots))};
    bucket = OtherBucket(table, *end++);
    if (const uint32_t free = table.buckets[bucket].free_slots(); free != 0) {
      chain.moves = static_cast<int>(end - begin);
      *end++ = {bucket, std::countr_zero(free)};
      std::reverse(begin, end);
      return true;
    }
  }
  return false;
}

}  // namespace roost::cuckoo
