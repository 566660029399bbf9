// Fetches what a burst of inserts will read and write, as far as their first move. It changes
// nothing, so a wrong guess costs only time.
//
// One insert is a chain of cache misses. Here each link is fetched for all keys before the next.
#pragma once

#include <algorithm>
#include <span>

#include "lib/base/bits.h"
#include "lib/base/isa.h"
#include "lib/cuckoo/chain.h"

namespace roost::cuckoo {

// What is known of an insert beforehand.
struct InsertHint {
  const void* table;  // It holds for no other.
  uint64_t hash;
  Position mover;  // An entry that could make room, if both buckets were full.
};

// For hints that have their hashes. Calls also(bucket) for each in which a slot will change.
template <typename S, typename Also>
void LookAhead(const S& table, std::span<InsertHint> hints, const Also& also) {
  constexpr int kSlots = S::Bucket::kSlots;
  const auto fetch = [&](uint32_t bucket) {
    PrefetchBucket<SharedMemory>(table.buckets[bucket]);
    also(bucket);
  };
  for (const InsertHint& hint : hints) {
    table.PrefetchForIsFull(table.First(hint.hash));
    table.PrefetchForIsFull(table.Second(hint.hash));
  }

  uint32_t crowded = 0;
  for (size_t i = 0; i < hints.size(); ++i) {
    const uint32_t target = table.Preferred(hints[i].hash);
    fetch(target);
    Prefetch(&table.buckets[table.First(hints[i].hash)].state);
    crowded |= static_cast<uint32_t>(table.IsFull(target)) << i;
  }
  for (const size_t i : Bits(crowded)) fetch(table.First(hints[i].hash));

  // In the order of the breadth-first search, so that the move is the one that it would find.
  for (const bool of_first : {true, false}) {
    uint32_t others[kBurst][kSlots];
    const auto bucket_of = [&](size_t i) {
      return of_first ? table.First(hints[i].hash) : table.Second(hints[i].hash);
    };
    for (const size_t i : Bits(crowded)) {
#pragma GCC unroll 4
      for (int slot = 0; slot < kSlots; ++slot)
        table.PrefetchForIsFull(others[i][slot] = OtherBucket(table, {bucket_of(i), slot}));
    }
    for (const size_t i : Bits(crowded)) {
      uint32_t open = 0;
#pragma GCC unroll 4
      for (int slot = 0; slot < kSlots; ++slot)
        open |= static_cast<uint32_t>(!table.IsFull(others[i][slot])) << slot;
      if (open == 0) {
        if (!of_first) std::ranges::for_each(others[i], fetch);  // The search goes on from these.
        continue;
      }
      hints[i].mover = {bucket_of(i), std::countr_zero(open)};
      fetch(others[i][std::countr_zero(open)]);
      crowded ^= 1U << i;
    }
  }
}

}  // namespace roost::cuckoo
