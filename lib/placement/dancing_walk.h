// The Dancing-Walk algorithm of Bender, Kopelowitz, Kuszmaul, Porat and Stein, which orients the
// edges of a growing forest. A key is an edge between its two buckets, and lies in the one that it
// leaves.
//
// A vertex has up to k primary edges and one secondary. A new edge starts a random walk down the
// primary edges of the smaller of its two trees. The walk ends at a vertex with a primary to spare,
// or after c log_k log n steps at one that volunteers its secondary, and its edges are flipped.
// Passing free secondaries by is the point: it spreads their use, so that one is always near.
#pragma once

#include "lib/placement/bins.h"

namespace roost::placement {

class DancingWalk : public Bins {
 public:
  enum class Variant : uint8_t {
    kBySize,
    kByRank,
    kGreedy,  // All slots are primary, and the walk goes on until one is free.
  };

  // k is one less than the slots.
  DancingWalk(const Parameters& parameters, Variant variant);

  // Refuses an edge that would close a cycle.
  std::optional<int> Insert(const Item& item) override;

  // The trees stay joined, as the analysis allows.
  void Erase(const Item& item) override;

  bool ClosesCycle(const Item& item) { return Root(Choice(item, 0)) == Root(Choice(item, 1)); }
  std::span<const Item> EdgesFrom(uint32_t vertex) const { return bins_[vertex]; }

  static int WalkLength(uint32_t vertices, int primaries);

 private:
  uint32_t Root(uint32_t vertex);
  size_t PrimariesOf(uint32_t vertex) const {
    return bins_[vertex].size() - (has_secondary_[vertex] ? 1 : 0);
  }
  std::optional<int> Walk(uint32_t start, const Item& item);

  Variant variant_;
  size_t primaries_;
  int length_;
  std::vector<bool> has_secondary_;  // It is then the vertex's first edge.
  std::vector<uint32_t> parents_;
  std::vector<uint32_t> measures_;  // Of each root: its tree's size or rank.
};

}  // namespace roost::placement
