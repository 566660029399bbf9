#include "lib/route/next_hop_table.h"

#include <cmath>
#include <limits>

namespace roost {

Paths::Paths(std::vector<WeightedPath> paths) : paths_(std::move(paths)) {
  for (size_t i = 0; i < paths_.size() && paths_[i].pin != 0; ++i) {
    places_.resize(std::max<size_t>(places_.size(), paths_[i].pin + 1));
    places_[paths_[i].pin] = i + 1;
  }
}

NextHopTable::NextHopTable(Reclaimer& reclaimer, Isa isa, size_t adjacencies, uint64_t salt)
    : reclaimer_(reclaimer),
      groups_(kGroupIdsWithSpares),
      paths_(kGroupIdsWithSpares),
      owned_paths_(kGroupIdsWithSpares),
      mtus_(kGroupIdsWithSpares),
      windows_(kGroupIdsWithSpares),
      pinned_gateways_(kPinPaths),
      adjacencies_(adjacencies),
      addresses_(adjacencies),
      used_(adjacencies),
      links_(kMostInterfaces),
      neighbours_(reclaimer, isa),
      digests_(std::in_place, salt) {}

const WeightedPath* NextHopTable::Choose(const Paths& paths, uint64_t flow_hash) const {
  constexpr float kDrainedPenalty = 100;  // More than any draw.
  constexpr float kSilentPenalty = 1000;
  const WeightedPath* chosen = nullptr;
  double best = std::numeric_limits<double>::infinity();
  for (const WeightedPath& path : paths.all()) {
    if (!link_up(path.interface)) continue;
    // An exponential variate whose rate is the weight.
    const float uniform = static_cast<float>((Mix(flow_hash ^ path.seed) >> 40) + 1) * 0x1p-24F;
    double draw = path.inverse_weight != 0 ? -std::log2(uniform) * path.inverse_weight
                                           : kDrainedPenalty + uniform;
    if (path.forwarding.kind == Forwarding::kGateway && adjacency(path.forwarding.index).failed()) {
      draw += kSilentPenalty;
    }
    if (draw < best) {
      best = draw;
      chosen = &path;
    }
  }
  return chosen;
}

bool NextHopTable::Reaches(GroupId id, std::optional<InterfaceId> interface) const {
  const auto serves = [&](InterfaceId way) { return interface.value_or(way) == way; };
  const Forwarding forwarding = group(id);
  if (forwarding.kind == Forwarding::kGateway)
    return serves(adjacency(forwarding.index).interface());
  if (forwarding.kind == Forwarding::kOnLink) return serves(forwarding.index);
  return forwarding.has_paths() &&
         std::ranges::any_of(paths(id).all(), [&](const WeightedPath& path) {
           return serves(path.interface) && link_up(path.interface);
         });
}

void NextHopTable::SetGroup(GroupId id, Forwarding forwarding) {
  if (!forwarding.has_paths() && mtus_[id] != 0) mtus_[id] = 0;  // The number was another's.
  groups_[id].store(std::bit_cast<uint32_t>(forwarding), std::memory_order_release);
}

void NextHopTable::SetWindow(GroupId id, std::span<const WeightedPath> paths) {
  const PinPath least = paths.empty() ? 0 : std::ranges::min(paths, {}, &WeightedPath::pin).pin;
  uint64_t window = uint64_t{least} << kWindow;
  for (const WeightedPath& path : paths) {
    if (path.pin == 0 || path.forwarding.kind != Forwarding::kGateway) continue;
    pinned_gateways_[path.pin].store(path.forwarding.index, std::memory_order_release);
    if (path.pin - least < kWindow) window |= uint64_t{1} << (path.pin - least);
  }
  windows_[id].store(window, std::memory_order_release);
}

void NextHopTable::SetGroup(GroupId id, std::vector<WeightedPath> paths, uint16_t mtu) {
  auto next = std::make_shared<const Paths>(std::move(paths));
  SetWindow(id, next->all());
  paths_[id].store(next.get(), std::memory_order_release);
  if (auto old = std::exchange(owned_paths_[id], std::move(next)))
    reclaimer_.Retire(std::move(old));
  if (mtus_[id] != mtu) mtus_[id] = mtu;
  SetGroup(id, {owned_paths_[id]->balanced() ? Forwarding::kBalanced : Forwarding::kMultipath, id});
}

void NextHopTable::AddNeighbour(AdjacencyId id, InterfaceId interface, const IpAddress& address) {
  addresses_[id] = address;
  TakeUsed(id);
  SetAdjacency(id, {{}, interface});
  neighbours_.Put(NeighbourKey::Of(interface, address), id);
}

void NextHopTable::RemoveNeighbour(AdjacencyId id) {
  neighbours_.Erase(NeighbourKey::Of(adjacency(id).interface(), addresses_[id]));
}

}  // namespace roost
