// How a two-bucket table places its entries, and what that has cost.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <optional>

#include "lib/base/isa.h"
#include "lib/cuckoo/chain.h"

namespace roost::cuckoo {

enum class Placement : uint8_t { kBreadthFirst, kRandomWalk };

struct Options {
  Isa isa = BestIsa();
  Placement placement = Placement::kBreadthFirst;
  int max_moves = kMostMoves;  // For one Put; an entry that needs more goes to the stash.
  bool stash = true;
  bool tags = true;  // If the table is small enough to gain by them.
  bool marks = false;

  // Tables that share this secret take the same digests of their keys, so that a digest can serve
  // for more than one lookup. Each still places its keys in its own way.
  std::optional<uint64_t> digest_seed;
};

// A histogram of inserts by the entries that each moved.
struct MoveCounts {
  static constexpr int kBins = 10;  // The last takes all longer chains.

  void Count(int moves) {
    ++inserts[std::min(moves, kBins - 1)];
    total += moves;
    most = std::max(most, moves);
  }

  void Add(const MoveCounts& other) {
    for (int i = 0; i < kBins; ++i) inserts[i] += other.inserts[i];
    total += other.total;
    stashed += other.stashed;
    most = std::max(most, other.most);
  }

  std::array<uint64_t, kBins> inserts{};
  uint64_t total = 0;
  uint64_t stashed = 0;  // Inserts that had to wait in the stash.
  int most = 0;
};

}  // namespace roost::cuckoo
