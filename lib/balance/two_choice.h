// Gives a new flow of a balanced route the lighter of two paths. Its connection's record keeps the
// choice, as its pin. Any thread may call all of this between two of its quiescent points.
#pragma once

#include <algorithm>
#include <array>
#include <atomic>

#include "lib/route/next_hop_table.h"

namespace roost::balance {

// The flows that are pinned to each path. The counts order nothing.
class PathLoads {
 public:
  // Zero stands for no path.
  void Move(bool is_v6, PinPath from, PinPath to) {
    if (from == to) return;
    (to != 0 ? flows_[to] : unpinned_[is_v6]).fetch_add(1, std::memory_order_relaxed);
    (from != 0 ? flows_[from] : unpinned_[is_v6]).fetch_sub(1, std::memory_order_relaxed);
  }

  // A flow is counted a moment after it is pinned, and may be removed meanwhile. So a count can dip
  // below zero.
  uint32_t flows(PinPath path) const {
    return std::max(0, flows_[path].load(std::memory_order_relaxed));
  }
  uint32_t total(bool is_v6) const {
    return std::max(0, -unpinned_[is_v6].load(std::memory_order_relaxed));
  }

 private:
  alignas(
      kCacheLine) std::array<std::atomic<int32_t>, 2> unpinned_{};  // By family: minus its pins.
  std::array<std::atomic<int32_t>, kPinPaths> flows_{};
};

// The flow's hash draws the two. Null if no path has link.
const WeightedPath* LighterOfTwo(const NextHopTable& next_hops, const Paths& paths,
                                 const PathLoads& loads, uint64_t flow_hash);

// Null if the flow has no pin among these paths, or must leave it.
const WeightedPath* PinnedPath(const NextHopTable& next_hops, const Paths& paths, PinPath pin);

}  // namespace roost::balance
