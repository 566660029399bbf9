#include "lib/route/next_hop_table.h"

#include <cmath>
#include <limits>

namespace roost {

NextHopTable::NextHopTable(Reclaimer& reclaimer, Isa isa, size_t adjacencies, uint64_t salt)
    : reclaimer_(reclaimer),
      groups_(kGroupIds),
      paths_(kGroupIds),
      owned_paths_(kGroupIds),
      mtus_(kGroupIds),
      adjacencies_(adjacencies),
      addresses_(adjacencies),
      used_(adjacencies),
      links_(kMostInterfaces),
      neighbours_(reclaimer, isa),
      digests_(std::in_place, salt) {}

Forwarding NextHopTable::Choose(GroupId id, uint64_t flow_hash) const {
  constexpr float kSilentPenalty = 1000;  // More than any draw.
  Forwarding chosen = {Forwarding::kLinkDown, 0};
  double best = std::numeric_limits<double>::infinity();
  for (const WeightedPath& path : paths(id)) {
    if (!link_up(path.interface)) continue;
    // An exponential variate whose rate is the weight.
    const float uniform = static_cast<float>((Mix(flow_hash ^ path.seed) >> 40) + 1) * 0x1p-24F;
    double draw = -std::log2(uniform) * path.inverse_weight;
    if (path.forwarding.kind == Forwarding::kGateway && adjacency(path.forwarding.index).failed()) {
      draw += kSilentPenalty;
    }
    if (draw < best) {
      best = draw;
      chosen = path.forwarding;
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
  return forwarding.kind == Forwarding::kMultipath &&
         std::ranges::any_of(paths(id), [&](const WeightedPath& path) {
           return serves(path.interface) && link_up(path.interface);
         });
}

void NextHopTable::SetGroup(GroupId id, Forwarding forwarding) {
  groups_[id].store(std::bit_cast<uint32_t>(forwarding), std::memory_order_release);
}

void NextHopTable::SetGroup(GroupId id, std::vector<WeightedPath> paths, uint16_t mtu) {
  auto next = std::make_shared<const Paths>(std::move(paths));
  paths_[id].store(next.get(), std::memory_order_release);
  if (auto old = std::exchange(owned_paths_[id], std::move(next)))
    reclaimer_.Retire(std::move(old));
  if (mtus_[id] != mtu) mtus_[id] = mtu;
  SetGroup(id, {Forwarding::kMultipath, id});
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
