#include "daemon/host/kernel_targets.h"

#include <net/if.h>

#include <algorithm>

namespace roost {

bool HasPath(const Target& target, const NextHop& hop) {
  return std::ranges::any_of(target.nexthops, [&](const NextHop& other) {
    return other.via == hop.via && other.dev == hop.dev;
  });
}

const std::string& KernelTargets::PortOf(uint32_t interface) {
  const auto [known, added] = ports_by_index_.try_emplace(interface);
  char name[IF_NAMESIZE];
  if (!added || if_indextoname(interface, name) == nullptr) return known->second;
  for (const Interface* const port : interfaces_.all()) {
    if (!port->is_member && (port->host == name || port->borrowed == name))
      known->second = port->name;
  }
  return known->second;
}

bool KernelTargets::AddHops(const KernelMessage& message, uint32_t weight, int depth,
                            Followed& followed) {
  Target& target = followed.target;
  if (!message.plain) return false;
  if (message.type != RouteType::kUnicast) {
    target = {message.type};
    return true;
  }
  for (const KernelHop& hop : message.hops) {
    left_out_dead |= hop.dead;
    if (hop.dead) continue;
    if (hop.object != 0) {
      const auto object = objects.find(hop.object);
      if (depth > 1 || object == objects.end() ||
          !AddHops(object->second, hop.weight, depth + 1, followed))
        return false;
      continue;
    }
    NextHop next = {hop.via, PortOf(hop.interface), weight * hop.weight};
    // Linux may be on a port's subnet through an interface of its own.
    if (next.dev.empty() && hop.via && !hop.via->IsLinkLocal() && !hop.onlink) {
      if (const auto subnet = interfaces_.FindSubnet(*hop.via))
        next.dev = interfaces_[*subnet].name;
    }
    followed.is_whole &= !next.dev.empty();
    if (next.dev.empty() || HasPath(target, next) || target.nexthops.size() == kMostPaths) continue;
    next.onlink = hop.via && !interfaces_[*interfaces_.Find(next.dev)].IsOnLink(*hop.via);
    target.nexthops.push_back(next);
  }
  return true;
}

std::optional<KernelTargets::Followed> KernelTargets::Follow(const KernelMessage& route) {
  Followed unreachable = {{RouteType::kUnreachable}, false};
  Followed followed;
  Target& target = followed.target;
  if (!AddHops(route, 1, 0, followed)) return unreachable;
  if (target.type != RouteType::kUnicast) return followed;
  if (target.nexthops.empty()) return followed.is_whole ? std::nullopt : std::optional(unreachable);
  if (target.nexthops.size() == 1) target.nexthops[0].weight = 1;
  if (route.mtu != 0) target.mtu = std::clamp<uint32_t>(route.mtu, kLeastRouteMtu, UINT16_MAX);
  return followed;
}

}  // namespace roost
