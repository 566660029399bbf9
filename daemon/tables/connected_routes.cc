#include "daemon/tables/connected_routes.h"

#include <set>

#include "lib/base/memory.h"

namespace roost {

ConnectedRoutes::Ports ConnectedRoutes::Wanted() const {
  Ports wanted;
  std::map<IpPrefix, std::set<InterfaceId>> subnets;
  for (const Interface* const interface : interfaces_.all()) {
    for (const IpPrefix& own : interface->addresses) {
      if (own.is_v6() && own.address.IsLinkLocal()) continue;
      // A subnet that is on several interfaces falls back from one to the next.
      std::set<InterfaceId>& holders = subnets[own.Network()];
      if (holders.insert(interface->id).second)
        wanted[{own.Network(), holders.size() - 1}] = interface->name;
    }
  }
  return wanted;
}

Status ConnectedRoutes::Set(const Identity& identity, GroupId group) {
  try {
    WithFamily(identity.first.is_v6(), [&]<typename Family>(Family family) {
      routes_.Set(RouteKey<Family>{identity.first.As(family), identity.second, Tags::kConnected},
                  group);
    });
  } catch (const std::bad_alloc&) {
    return memory::Shortage();
  }
  return OkStatus();
}

Status ConnectedRoutes::AddNew() {
  HeldGroups groups(routes_.groups, Fit::kRequired);
  for (const auto& [identity, port] : Wanted()) {
    if (present_.contains(identity) && present_[identity] == port) continue;
    ASSIGN_OR_RETURN(const GroupId group,
                     groups.Take(Target{RouteType::kUnicast, {{.dev = port}}}));
    RETURN_IF_ERROR(Set(identity, group));
    present_[identity] = port;
  }
  return OkStatus();
}

Status ConnectedRoutes::RemoveOld() {
  const Ports wanted = Wanted();
  for (auto route = present_.begin(); route != present_.end();) {
    const bool stays = wanted.contains(route->first);
    if (!stays) RETURN_IF_ERROR(Set(route->first, kNoRoute));
    route = stays ? std::next(route) : present_.erase(route);
  }
  return OkStatus();
}

}  // namespace roost
