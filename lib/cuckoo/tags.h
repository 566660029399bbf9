// Tags: a word for each bucket, apart from it, with a few bits of the hash of the key in each slot.
//
// The tags of a table that is too large for the cache still fit it. They tell a lookup which one
// slot to fetch, and for most missing keys that there is none.
#pragma once

#include <algorithm>
#include <cstdint>

namespace roost::cuckoo {

template <int Slots>
struct TagWord {
  static constexpr int kBits = std::min(10, 32 / Slots);
  static constexpr uint32_t kMask = (1U << kBits) - 1;

  // The lowest bit of each slot's tag.
  static constexpr uint32_t kOnes = ((uint64_t{1} << (kBits * Slots)) - 1) / kMask;

  // That of a free slot is zero.
  static constexpr uint32_t TagOf(uint64_t hash) { return std::max<uint32_t>(hash & kMask, 1); }

  static constexpr uint32_t With(uint32_t word, int slot, uint32_t tag) {
    return (word & ~(kMask << (kBits * slot))) | tag << (kBits * slot);
  }

  static constexpr bool HasFreeSlot(uint32_t word) {
    return ((word - kOnes) & ~word & (kOnes << (kBits - 1))) != 0;
  }

  // Zero if neither half of `words` has the tag. Otherwise the lowest bit set lies within the first
  // tag that equals it.
  static constexpr uint64_t Find(uint64_t words, uint32_t tag) {
    constexpr uint64_t kBothOnes = uint64_t{kOnes} << 32 | kOnes;
    const uint64_t differences = words ^ (tag * kBothOnes);
    return (differences - kBothOnes) & ~differences & (kBothOnes << (kBits - 1));
  }
};

}  // namespace roost::cuckoo
