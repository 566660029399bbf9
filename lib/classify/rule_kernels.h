// The steps of a search for rules, in plain C++. rule_kernels_avx2.h and rule_kernels_avx512.h
// replace those that vectors do better. They read a little past the end of a list, and ignore what
// they find.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>
#include <cstring>
#include <span>

#include "lib/classify/rule_head.h"

namespace roost::classify {

// A burst's points, one after another and as a column for each 32-bit word.
template <typename Family>
struct Points {
  static constexpr size_t kWords = sizeof(Lanes<Family>) / sizeof(uint32_t);

  alignas(kCacheLine) Lanes<Family> rows[kBurst];
  alignas(kCacheLine) uint32_t columns[kWords][kBurst];
};

// The sieve takes this many rules at once.
inline constexpr uint32_t kSieved = 512;

// For one packet in one long list.
struct alignas(kCacheLine) Sieve {
  std::array<uint32_t, 16> row_offsets;
  std::array<uint64_t, kSieved / 64> candidates;
};

struct PortableKernels {
  template <typename Family>
  static void SetPoints(std::span<const FlowKey<Family>> keys, const PacketTraits* traits,
                        Points<Family>& points) {
    std::memset(points.columns, 0, sizeof(points.columns));
    for (size_t i = 0; i < keys.size(); ++i) {
      SetPoint(keys[i], traits[i], points.rows[i]);
#pragma GCC unroll 8
      for (size_t word = 0; word < Points<Family>::kWords; ++word)
        points.columns[word][i] = LoadRaw<uint32_t>(&points.rows[i][2 * word]);
    }
  }

  // Adds a visit for each packet whose list may hold a better rule than its `best`.
  template <typename Family>
  static void Select(const Points<Family>& points, size_t count, const Lanes<Family>& mask,
                     HeadTable table, const Rank* best, Visits& visits) {
    uint32_t hashes[kBurst];
    for (size_t i = 0; i < kBurst; ++i)
      hashes[i] = HashWords(mask, [&](size_t word) { return points.columns[word][i]; });
    Head heads[kBurst];
    size_t open = 0;
    for (size_t i = 0; i < count; ++i) {
      // Pairs with RuleIndex::Replace.
      const Head head = __atomic_load_n(&table.HeadOf(hashes[i]), __ATOMIC_ACQUIRE);
      heads[open] = (head & ~Head{0xff}) | i;
      open += static_cast<size_t>((head & table.FilterBit(hashes[i])) != 0) &
              static_cast<size_t>((head >> 32 & ~kKindMask) <= best[i] >> 32);
    }
    for (const Head head : std::span(heads, open)) {
      const size_t kind = head >> 32 & kKindMask;
      visits.all[kind][visits.counts[kind]++] = head;
    }
  }

  template <typename Family>
  static bool Holds(const Box<Family>& box, const Lanes<Family>& point) {
    uint16_t outside = 0;
    for (size_t lane = 0; lane < point.size(); ++lane) {
      outside |=
          static_cast<uint16_t>(box.low[lane] > point[lane]) |
          static_cast<uint16_t>(box.inverted_high[lane] > static_cast<uint16_t>(~point[lane]));
    }
    return outside == 0;
  }

  // A bit for each box that holds the point.
  template <typename Family>
  static uint32_t Holding(ShortList<Family> list, const Lanes<Family>& point) {
    uint32_t holding = 0;
    for (size_t i = 0; i < list.size(); ++i)
      holding |= static_cast<uint32_t>(Holds(list.box(i), point)) << i;
    return holding;
  }

  template <typename Family>
  static void FindRows(LongList<Family> list, const Lanes<Family>& point, Sieve& sieve) {
    for (uint32_t k = 0; k < kSieveNibbles; ++k) {
      const uint8_t place = list.nibbles()[k];
      sieve.row_offsets[k] = (16 * k + (point[place / 16] >> place % 16) % 16) * list.row_bytes();
    }
  }

  // ANDs the first `bytes` of the rows that start at `rows`, as many as a list of this kind has at
  // most. Returns a bit for each word of the candidates that is not zero.
  template <ListKind Kind>
  static uint32_t Sift(const uint8_t* rows, size_t bytes, Sieve& sieve) {
    uint32_t words = 0;
    for (size_t word = 0; 8 * word < bytes; ++word) {
      uint64_t left = ~uint64_t{0} >> (64 - 8 * std::min<size_t>(8, bytes - 8 * word));
      for (size_t k = 0; k < kSieveNibbles; ++k)
        left &= LoadRaw<uint64_t>(rows + sieve.row_offsets[k] + 8 * word);
      sieve.candidates[word] = left;
      words |= static_cast<uint32_t>(left != 0) << word;
    }
    return words;
  }
};

}  // namespace roost::classify
