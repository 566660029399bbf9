#include "lib/classify/flow_table.h"

#include <array>
#include <cmath>
#include <span>

namespace roost {

double FlowLoad(const cuckoo::Options& options) {
  constexpr double kFull = 0.9;
  // By max_moves, from `roost-plan fill --slots 3 --max-moves H`.
  static constexpr std::array kBreadthFirst = {0.35, 0.68, 0.85};
  static constexpr std::array kRandomWalk = {0.35, 0.45, 0.52, 0.58, 0.62, 0.65, 0.67, 0.69};
  const auto moves = static_cast<size_t>(options.max_moves);
  if (options.placement == cuckoo::Placement::kBreadthFirst) {
    return moves < kBreadthFirst.size() ? kBreadthFirst[moves] : kFull;
  }
  if (moves < kRandomWalk.size()) return kRandomWalk[moves];
  return moves < 32 ? 0.7 : moves < cuckoo::kMostMoves ? 0.82 : kFull;
}

uint32_t FlowBuckets(uint64_t capacity, const cuckoo::Options& options) {
  const double buckets = std::ceil(static_cast<double>(capacity) / FlowLoad(options) / kFlowSlots);
  return static_cast<uint32_t>(buckets);
}

}  // namespace roost
