#include "lib/classify/flow_table.h"

#include <array>
#include <cmath>
#include <span>

namespace roost {

double FlowLoad(const cuckoo::Options& options) {
  constexpr double kFull = 0.9;
  // By max_moves, from `roost-plan fill --slots 3 --buckets 300000 --load 1 --max-moves H`.
  static constexpr std::array kBreadthFirst = {0.25, 0.65, 0.83};
  static constexpr std::array kRandomWalk = {0.25, 0.38, 0.47, 0.54, 0.59, 0.62, 0.65, 0.68};
  const auto moves = static_cast<size_t>(options.max_moves);
  if (options.placement == cuckoo::Placement::kBreadthFirst) {
    return moves < kBreadthFirst.size() ? kBreadthFirst[moves] : kFull;
  }
  if (moves < kRandomWalk.size()) return kRandomWalk[moves];
  return moves < 32 ? 0.7 : moves < cuckoo::kMostMoves ? 0.85 : kFull;
}

uint32_t FlowBuckets(uint64_t capacity, const cuckoo::Options& options) {
  const double buckets = std::ceil(static_cast<double>(capacity) / FlowLoad(options) / kFlowSlots);
  return static_cast<uint32_t>(buckets);
}

}  // namespace roost
