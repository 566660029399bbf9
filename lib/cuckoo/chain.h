// What a search for room gives the writer.
#pragma once

#include <array>
#include <cstdint>

#include "lib/cuckoo/storage.h"

namespace roost::cuckoo {

// No insert moves more entries than this.
inline constexpr int kMostMoves = 128;

// steps[0] is a free slot. The entry at each later step moves to the step before it, and the new
// entry takes the last. No slot appears twice.
struct Chain {
  std::array<Position, kMostMoves + 1> steps;
  int moves;
};

// The bucket to which the entry at `position` can move.
template <typename S>
[[gnu::always_inline]] inline uint32_t OtherBucket(const S& table, Position position) {
  const uint64_t hash = table.hash(table.buckets[position.bucket].KeyAt(position.slot));
  return table.First(hash) == position.bucket ? table.Second(hash) : table.First(hash);
}

}  // namespace roost::cuckoo
