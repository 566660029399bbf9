// The rules under one head, in priority order.
//
// A short list is scanned. A long one also has a sieve: for each of ten telling nibbles of the
// point, and each value of it, a row with a bit for each rule that allows that value. The AND of a
// point's ten rows leaves few rules, of hundreds, whose boxes need a look.
#pragma once

#include <array>
#include <cstdint>
#include <span>

#include "lib/classify/flow_table.h"
#include "lib/classify/lanes.h"

namespace roost::classify {

// A rule's priority, whether it is picky, and its slot. The least one wins.
using Rank = uint64_t;
inline constexpr Rank kPicky = Rank{1} << 31;
inline constexpr Rank kNone = ~Rank{0};
constexpr RuleSlot SlotOf(Rank rank) { return rank & ((1U << kRuleSlotBits) - 1); }

struct alignas(32) Unit {
  uint64_t words[4];
};

inline constexpr uint32_t kLongestScanned = 8;
inline constexpr size_t kSieveNibbles = 10;

// Nibble n of a point is bits 4n to 4n + 3 of its lanes.
using NibbleChoice = std::array<uint8_t, kSieveNibbles>;

template <typename Family>
struct RankedBox {
  Rank rank;
  Box<Family> box;
};

// In memory: the header, the ranks, from the next whole unit on the boxes, and then the rows.
template <typename Family>
class List {
 public:
  explicit List(Unit* units) : units_(units) {}

  static constexpr uint32_t RowBytes(uint32_t size) {
    return size > kLongestScanned ? (size + 7) / 8 : 0;
  }
  static constexpr uint32_t Units(uint32_t size) {
    return BoxesAt(size) +
           (size * sizeof(Box<Family>) + kSieveNibbles * 16 * RowBytes(size)) / sizeof(Unit);
  }

  uint32_t size() const { return header().size; }
  const NibbleChoice& nibbles() const { return header().nibbles; }
  Rank* ranks() const { return reinterpret_cast<Rank*>(&header() + 1); }
  Box<Family>* boxes() const { return reinterpret_cast<Box<Family>*>(units_ + BoxesAt(size())); }

  // Sixteen for each chosen nibble.
  uint8_t* rows() const { return reinterpret_cast<uint8_t*>(boxes() + size()); }

  // Fills Units(entries.size()) units. Choosing nibbles is most of the work, so a list that differs
  // little from an `earlier` one mostly keeps that one's.
  void Write(std::span<const RankedBox<Family>> entries, List earlier) const;

 private:
  struct alignas(Rank) Header {
    uint32_t size;
    NibbleChoice nibbles;
  };

  static constexpr uint32_t BoxesAt(uint32_t size) {
    return (sizeof(Header) + size * sizeof(Rank) + sizeof(Unit) - 1) / sizeof(Unit);
  }
  Header& header() const { return *reinterpret_cast<Header*>(units_); }

  Unit* units_;
};

}  // namespace roost::classify
