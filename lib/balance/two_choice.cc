#include "lib/balance/two_choice.h"

#include "lib/route/route.h"

namespace roost::balance {

// Two different paths are drawn by weight, and compared by the load that the flow would give them.
// `roost-plan reproduce` shows that the weights must take both parts.
const WeightedPath* LighterOfTwo(const NextHopTable& next_hops, const Paths& paths,
                                 const PathLoads& loads, uint64_t flow_hash) {
  std::array<float, kMostPaths> weights;
  const std::span<const WeightedPath> all = paths.all();
  float total = 0;
  for (size_t i = 0; i < all.size(); ++i) {
    const bool takes_flows = all[i].inverse_weight != 0 && next_hops.IsLive(all[i]);
    total += weights[i] = takes_flows ? 1 / all[i].inverse_weight : 0;
  }
  const auto draw = [&](uint32_t bits) {
    const WeightedPath* drawn = nullptr;
    float rest = static_cast<float>(bits) * 0x1p-32F * total;
    for (size_t i = 0; i < all.size() && (drawn == nullptr || rest >= 0); ++i) {
      if (weights[i] != 0) drawn = &all[i];
      rest -= weights[i];
    }
    if (drawn != nullptr) total -= std::exchange(weights[drawn - all.data()], 0);
    return drawn;
  };
  const uint64_t bits = Mix(flow_hash);
  const WeightedPath* const first = draw(bits);
  const WeightedPath* const second = draw(bits >> 32);
  if (second == nullptr) return first != nullptr ? first : next_hops.Choose(paths, flow_hash);
  const auto load = [&](const WeightedPath& path) {
    return (loads.flows(path.pin) + 1.0) * path.inverse_weight;
  };
  return load(*second) < load(*first) ? second : first;
}

// A flow leaves a silent gateway only for one that answers.
const WeightedPath* PinnedPath(const NextHopTable& next_hops, const Paths& paths, PinPath pin) {
  const WeightedPath* const path = paths.Find(pin);
  if (path == nullptr || next_hops.IsLive(*path)) return path;
  const auto is_live = [&](const WeightedPath& other) { return next_hops.IsLive(other); };
  return next_hops.link_up(path->interface) && std::ranges::none_of(paths.all(), is_live) ? path
                                                                                          : nullptr;
}

}  // namespace roost::balance
