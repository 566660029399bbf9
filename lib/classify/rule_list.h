// The rules under one head, in priority order.
//
// A short list lies column by column, and is scanned at once. A long one has a sieve: for each of
// ten telling nibbles of the point, and each value of it, a row with a bit for each rule that
// allows that value. The AND of a point's ten rows leaves few rules, of hundreds, whose boxes need
// a look.
#pragma once

#include <array>
#include <bit>
#include <cstdint>
#include <span>

#include "lib/classify/flow_table.h"
#include "lib/classify/lanes.h"

namespace roost::classify {

// A rule's priority, whether its box is inexact, and its RuleMatch. The least one wins.
using Rank = uint64_t;
inline constexpr Rank kInexact = Rank{1} << 31;
inline constexpr Rank kNone = ~Rank{kMatchMask};

struct alignas(32) Unit {
  uint64_t words[4];
};

inline constexpr uint32_t kLongestScanned = 8;
inline constexpr size_t kSieveNibbles = 10;

// The place of each chosen nibble's lowest bit in a point, and padding for a vector.
using NibbleChoice = std::array<uint8_t, 16>;

template <typename Family>
struct RankedBox {
  Rank rank;
  Box<Family> box;
};

// In words of eight bytes: the size, the ranks, and then a column for each word of a box.
template <typename Family>
class ShortList {
 public:
  static constexpr uint32_t kColumns = sizeof(Box<Family>) / sizeof(uint64_t);

  explicit ShortList(Unit* units) : words_(reinterpret_cast<uint64_t*>(units)) {}

  static constexpr uint32_t Units(uint32_t size) { return (1 + size * (1 + kColumns) + 3) / 4; }

  size_t size() const { return words_[0]; }
  Rank* ranks() const { return words_ + 1; }
  uint64_t* column(size_t number) const { return ranks() + size() * (1 + number); }

  Box<Family> box(size_t i) const;
  void Write(std::span<const RankedBox<Family>> entries) const;

 private:
  uint64_t* words_;
};

// A header, from the next whole line on sixteen rows for each chosen nibble, and the entries.
template <typename Family>
class LongList {
 public:
  explicit LongList(Unit* units) : units_(units) {}

  static constexpr uint32_t Units(uint32_t size) {
    return EntriesAt(size) + (size * sizeof(RankedBox<Family>) + sizeof(Unit) - 1) / sizeof(Unit);
  }

  size_t size() const { return header().size; }
  const NibbleChoice& nibbles() const { return header().nibbles; }
  const uint32_t& row_bytes() const { return header().row_bytes; }
  uint8_t* rows() const {
    const size_t odd = reinterpret_cast<uintptr_t>(units_) / sizeof(Unit) % 2;
    return reinterpret_cast<uint8_t*>(units_ + 2 - odd);
  }
  RankedBox<Family>* entries() const {
    return reinterpret_cast<RankedBox<Family>*>(units_ + header().entries_at);
  }

  // Choosing the nibbles is most of the work, so they may be given.
  void Write(std::span<const RankedBox<Family>> entries, const NibbleChoice* given) const;

 private:
  struct Header {
    uint64_t size;
    uint32_t row_bytes;
    uint32_t entries_at;
    NibbleChoice nibbles;
  };

  // So that no row, or part of 512 rules, straddles two cache lines.
  static constexpr uint32_t RowBytes(uint32_t size) {
    return size <= 512 ? std::bit_ceil((size + 7) / 8) : (size + 511) / 512 * kCacheLine;
  }
  static constexpr uint32_t EntriesAt(uint32_t size) {
    return 2 + kSieveNibbles * 16 * RowBytes(size) / sizeof(Unit);
  }
  Header& header() const { return *reinterpret_cast<Header*>(units_); }

  Unit* units_;
};

// Either kind, for the writer. Both start with their size.
template <typename Family>
class List {
 public:
  explicit List(Unit* units) : short_(units), long_(units) {}

  static constexpr uint32_t Units(uint32_t size) {
    return size > kLongestScanned ? LongList<Family>::Units(size) : ShortList<Family>::Units(size);
  }

  size_t size() const { return short_.size(); }
  RankedBox<Family> operator[](size_t i) const {
    return is_long() ? long_.entries()[i] : RankedBox<Family>{short_.ranks()[i], short_.box(i)};
  }

  // Fills Units(entries.size()) units. A list that differs little from an `earlier` one keeps that
  // one's nibbles.
  void Write(std::span<const RankedBox<Family>> entries, List earlier) const;

 private:
  bool is_long() const { return size() > kLongestScanned; }

  ShortList<Family> short_;
  LongList<Family> long_;
};

}  // namespace roost::classify
