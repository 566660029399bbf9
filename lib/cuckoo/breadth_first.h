// Panigrahy's insertion: the shortest chain of moves that frees a slot in one of two full buckets.
#pragma once

#include <array>
#include <bit>
#include <cstdint>

#include "lib/cuckoo/chain.h"

namespace roost::cuckoo {

// Looking at this many buckets reaches 87% load with two slots and 94% with three, and keeps a
// failing search near 50 microseconds.
inline constexpr int kSearchBuckets = 2048;

// Keeps no set of visited buckets: a chain that met a bucket twice would not be the shortest.
template <typename S>
bool SearchBreadthFirst(const S& table, uint64_t hash, int max_moves, Chain& chain) {
  struct Node {
    uint32_t bucket;
    int16_t parent;
    uint8_t slot;  // Of the parent's entry that would move here.
    uint8_t depth;
  };
  std::array<Node, kSearchBuckets> nodes;
  nodes[0] = {table.First(hash), -1, 0, 0};
  nodes[1] = {table.Second(hash), -1, 0, 0};
  int end = 2;

  // A whole level is fetched before any of it is read, a few buckets at a time, so that the cache
  // misses overlap.
  constexpr int kBatch = 4;
  for (int next = 0, checked = 2; next < end && nodes[next].depth < max_moves;) {
    const int depth = nodes[next].depth;
    const int last = std::min(checked, next + kBatch);
    for (int i = next; i < last; ++i) PrefetchBucket<SharedMemory>(table.buckets[nodes[i].bucket]);
    for (; next < last && nodes[next].depth == depth; ++next) {
      for (int slot = 0; slot < S::Bucket::kSlots && end < kSearchBuckets; ++slot) {
        const uint32_t other = OtherBucket(table, {nodes[next].bucket, slot});
        if (other == nodes[next].bucket) continue;
        table.PrefetchForIsFull(other);
        nodes[end++] = {other, static_cast<int16_t>(next), static_cast<uint8_t>(slot),
                        static_cast<uint8_t>(depth + 1)};
      }
    }
    for (; checked < end; ++checked) {
      Node node = nodes[checked];
      if (table.IsFull(node.bucket)) continue;
      chain.moves = node.depth;
      chain.steps[0] = {node.bucket, std::countr_zero(table.buckets[node.bucket].free_slots())};
      for (int step = 1; node.parent >= 0; node = nodes[node.parent]) {
        chain.steps[step++] = {nodes[node.parent].bucket, node.slot};
      }
      return true;
    }
    if (end == kSearchBuckets) break;
  }
  return false;
}

}  // namespace roost::cuckoo
