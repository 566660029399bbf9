// A head stands for a list, and lets most packets pass it by unread.
#pragma once

#include <array>
#include <cstdint>

#include "lib/classify/rule_list.h"

namespace roost::classify {

// How a list is searched: scanned, or sieved by rows of up to 16 bytes, up to 32, or more.
enum ListKind : uint8_t { kScanned, kNarrow, kMedium, kWide, kListKinds };

constexpr ListKind KindOf(size_t size) {
  if (size <= kLongestScanned) return kScanned;
  return size <= 128 ? kNarrow : size <= 256 ? kMedium : kWide;
}

// From the top: the list's best priority, with its kind in place of the last two bits; its offset;
// and a filter of eight bits, in which each of its keys sets one. Zero is an empty list.
using Head = uint64_t;
inline constexpr uint32_t kKindMask = 3;

constexpr Head HeadFor(Rank best, size_t size, uint32_t offset) {
  return ((best >> 32 & ~Head{kKindMask}) | KindOf(size)) << 32 | offset << 8;
}
constexpr uint32_t OffsetOf(Head head) { return static_cast<uint32_t>(head) >> 8; }

// The heads of one mask, as readers see them. A hash's leading bits choose the head, and the next
// three the bit of the filter.
struct HeadTable {
  static constexpr int kFilterChoiceBits = 3;

  Head& HeadOf(uint32_t hash) const { return heads[hash >> shift]; }
  Head FilterBit(uint32_t hash) const {
    return Head{1} << (hash >> (shift - kFilterChoiceBits) & 7);
  }

  Head* heads;
  int shift;
};

// The lists that packets have yet to search, by kind. A visit is a list's offset, and below it the
// packet's place in the burst.
struct Visits {
  uint32_t all[kListKinds][kBurst];
  std::array<uint8_t, kListKinds> counts{};
};

}  // namespace roost::classify
