// The rules that packets match and go on from, as the index notes them on its way to a verdict.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>

#include "lib/base/bits.h"
#include "lib/net/flow_key.h"

namespace roost {

struct PassedRules {
  static constexpr size_t kMost = 8;

  // The best few of one packet, in order. Each is a priority above a RuleMatch, and some may come
  // after the rule that decides. If it is full, there may be more.
  struct Row {
    std::array<uint64_t, kMost> ranks;
    size_t size;
  };

  void Note(size_t packet, uint64_t rank) {
    if (rank <= floor) return;
    Row& row = rows[packet];
    if (!HasBit(any, packet)) row.size = 0;
    any |= 1U << packet;
    size_t place = 0;
    while (place < row.size && row.ranks[place] < rank) ++place;
    if (place == kMost || (place < row.size && row.ranks[place] == rank)) return;
    row.size = std::min(row.size + 1, kMost);
    for (; place < row.size; ++place) std::swap(row.ranks[place], rank);
  }

  uint32_t any = 0;    // A bit for each packet whose row is set.
  uint64_t floor = 0;  // Only later rules are noted.
  Row rows[kBurst];
};

}  // namespace roost
