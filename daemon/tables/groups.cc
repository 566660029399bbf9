#include "daemon/tables/groups.h"

#include <algorithm>
#include <numeric>
#include <set>

#include "daemon/base/log.h"
#include "lib/base/text.h"
#include "lib/formats/routes/route_syntax.h"

namespace roost {

namespace {

Status TooManyGroups() {
  return Exhausted("at most {} distinct sets of next hops can be in use",
                   WithCommas(kGroupIds - 1));
}

}  // namespace

Groups::Groups(Dataplane& dataplane, Gateways& gateways, PinnedPaths& pins)
    : interfaces_(dataplane.interfaces),
      table_(dataplane.tables.next_hops),
      gateways_(gateways),
      pins_(pins),
      ids_(dataplane.tables.reclaimer, kNoRoute + 1, kGroupIds),
      spare_ids_(dataplane.tables.reclaimer, kGroupIds, kGroupIdsWithSpares),
      groups_(kNoRoute + 1) {}

StatusOr<InterfaceId> Groups::Place(const NextHop& hop) const {
  if (!hop.via) return interfaces_.FindRouted(hop.dev);
  const IpAddress& gateway = *hop.via;
  std::optional<InterfaceId> interface;
  if (!hop.dev.empty()) {
    ASSIGN_OR_RETURN(interface, interfaces_.FindRouted(hop.dev));
    if (!hop.onlink && !interfaces_[*interface].IsOnLink(gateway)) {
      return Invalid("the gateway {} is in no subnet of {}; add 'onlink' if it is on that link",
                     gateway, hop.dev);
    }
  } else if (gateway.is_v6() && gateway.IsLinkLocal()) {
    return Invalid("the link-local gateway {} needs 'dev PORT'", gateway);
  } else {
    interface = interfaces_.FindSubnet(gateway);
  }
  if (!interface)
    return Invalid("the gateway {} is in no port's subnet, so it cannot be reached", gateway);
  if (interfaces_.OwnerOf(gateway, *interface)) {
    return Invalid("the gateway {} is the appliance's own address", gateway);
  }
  if (interfaces_.IsBroadcast(gateway))
    return Invalid("the gateway {} is a broadcast address", gateway);
  return *interface;
}

Status Groups::AddPath(Group& group, const NextHop& hop, InterfaceId interface) {
  WeightedPath path = {{Forwarding::kOnLink, interface},
                       interface,
                       hop.weight == 0 ? 0 : 1.0F / static_cast<float>(hop.weight),
                       Mix(interface + 1)};
  if (group.target.balance == Balance::kTwoChoice) {
    ASSIGN_OR_RETURN(path.pin, pins_.Acquire({interfaces_[interface].name, hop.via}));
  }
  if (hop.via) {
    const StatusOr<AdjacencyId> id = gateways_.Pin({interface, *hop.via});
    if (!id.ok() && path.pin != 0) pins_.Release(path.pin);
    RETURN_IF_ERROR(id.status());
    path.forwarding = {Forwarding::kGateway, *id};
    for (const uint8_t byte : hop.via->bytes()) path.seed = Mix(path.seed + byte);
  }
  group.paths.push_back(path);
  return OkStatus();
}

void Groups::Unpin(const Group& group) {
  for (const WeightedPath& path : group.paths) {
    if (path.pin != 0) pins_.Release(path.pin);
    if (path.forwarding.kind == Forwarding::kGateway) {
      gateways_.Unpin({path.interface, table_.address(path.forwarding.index)});
    }
  }
}

void Groups::NoteInactive(const NextHop& hop, const Status& why) {
  if (++inactive_hops_ > kMostNamedInactive) return;
  LogWarning("the stored next hop '{}' is inactive: {}", FormatNextHop(hop, true), Message(why));
}

// A gateway that stays is pinned twice for a moment, and so keeps its MAC address.
void Groups::Refit(GroupId id) {
  Group& group = groups_[id];
  const std::vector<NextHop>& hops = group.target.nexthops;
  const auto stays = [&](const NextHop& hop, std::optional<InterfaceId> was) {
    const StatusOr<InterfaceId> place = Place(hop);
    return place.ok() ? was == *place : !was;
  };
  if (std::ranges::equal(hops, group.places, stays)) return;

  const Group before = {.paths = std::exchange(group.paths, {})};
  for (size_t i = 0; i < hops.size(); ++i) {
    const StatusOr<InterfaceId> place = Place(hops[i]);
    const Status status = place.ok() ? AddPath(group, hops[i], *place) : place.status();
    const bool was_active = group.places[i].has_value();
    group.places[i] = status.ok() ? std::optional(*place) : std::nullopt;
    if (was_active && !status.ok()) NoteInactive(hops[i], status);
    if (!was_active && status.ok()) --inactive_hops_;
  }
  if (group.is_chosen()) table_.SetGroup(id, group.paths, group.target.mtu);
  PublishSingle(id);
  Unpin(before);
}

void Groups::FollowInterfaces() {
  for (const auto& [target, id] : by_target_) Refit(id);
}

void Groups::Unlist(GroupId id) {
  auto listed = by_target_.lower_bound(target(id));
  while (listed->second != id) ++listed;
  by_target_.erase(listed);
}

void Groups::FollowRenames(const Renames& renames) {
  const auto is_renamed = [&](const NextHop& hop) { return renames.contains(hop.dev); };
  for (size_t id = 0; id < groups_.size() && !renames.empty(); ++id) {
    std::vector<NextHop>& hops = groups_[id].target.nexthops;
    if (std::ranges::none_of(hops, is_renamed)) continue;
    Unlist(id);
    for (NextHop& hop : hops) {
      if (is_renamed(hop)) hop.dev = renames.at(hop.dev);
    }
    by_target_.emplace(target(id), id);
  }
  pins_.FollowRenames(renames);
}

StatusOr<GroupId> Groups::Acquire(Target target, Fit fit, Spares spares) {
  RETURN_IF_ERROR(CheckTarget(target));
  std::vector<StatusOr<InterfaceId>> places;
  std::set<std::pair<std::optional<IpAddress>, std::string>> seen;
  for (NextHop& hop : target.nexthops) {
    // What is stored names ports, whatever has their names now.
    if (fit == Fit::kRequired) hop.dev = interfaces_.PortBehind(hop.dev);
    const StatusOr<InterfaceId>& place = places.emplace_back(Place(hop));
    if (!place.ok() && fit == Fit::kRequired) return place.status();
    if (place.ok()) hop.dev = interfaces_[*place].name;
    if (target.nexthops.size() == 1) hop.weight = 1;
    if (!seen.emplace(hop.via, hop.dev).second && fit == Fit::kRequired) {
      return Invalid("the path '{}' is given twice; give it a weight instead",
                     FormatNextHop(hop, true));
    }
  }
  for (auto [known, end] = by_target_.equal_range(target); known != end; ++known) {
    if (groups_[known->second].is_lent || (IsSpare(known->second) && spares == Spares::kNone))
      continue;
    Acquire(known->second);
    return known->second;
  }

  Group group = {std::move(target), 1};
  Status status;
  for (size_t i = 0; i < places.size() && status.ok(); ++i) {
    if (places[i].ok()) status = AddPath(group, group.target.nexthops[i], *places[i]);
    group.places.push_back(places[i].ok() ? std::optional(*places[i]) : std::nullopt);
  }
  std::optional<uint32_t> id = status.ok() ? ids_.Take() : std::nullopt;
  if (!id && status.ok() && spares == Spares::kTaken) id = spare_ids_.Take();
  if (!id) {
    Unpin(group);
    RETURN_IF_ERROR(status);
    return TooManyGroups();
  }
  for (size_t i = 0; i < places.size(); ++i) {
    if (!places[i].ok()) NoteInactive(group.target.nexthops[i], places[i].status());
  }
  Enter(*id, std::move(group));
  return *id;
}

void Groups::Enter(GroupId id, Group group) {
  hops_ += group.places.size();
  by_target_.emplace(group.target, id);
  groups_.resize(std::max<size_t>(groups_.size(), id + 1));
  groups_[id] = std::move(group);
  UpdateState(id);
  if (groups_[id].is_chosen()) table_.SetGroup(id, groups_[id].paths, groups_[id].target.mtu);
  PublishSingle(id);
}

void Groups::Vacate(GroupId id) {
  hops_ -= target(id).nexthops.size();
  inactive_hops_ -= target(id).nexthops.size() - groups_[id].paths.size();
  Unpin(groups_[id]);
  Unlist(id);
  groups_[id] = {};
}

void Groups::Release(GroupId id) {
  if (id == kNoRoute || --groups_[id].references != 0) return;
  Vacate(id);
  (IsSpare(id) ? spare_ids_ : ids_).Release(id);
  ++freed_;
}

StatusOr<std::vector<GroupId>> Groups::Borrow(const GroupSet& spares,
                                              const std::vector<uint32_t>& leaving) {
  std::vector<GroupId> aliases(kGroupIds);
  std::iota(aliases.begin(), aliases.end(), 0);
  size_t next = kNoRoute + 1;
  for (size_t spare = kGroupIds; spare < groups_.size(); ++spare) {
    if (!spares[spare]) continue;
    std::optional<uint32_t> id = ids_.Take();
    if (id) Enter(*id, {{RouteType::kBlackhole}});
    for (; !id && next < kGroupIds; ++next) {
      if (leaving[next] != 0 && leaving[next] == groups_[next].references) id = next;
    }
    if (!id) return TooManyGroups();
    Acquire(*id);
    groups_[*id].is_lent = true;
    states_.lent[spare] = *id;
    aliases[*id] = spare;
  }
  return aliases;
}

// The spare holds each gateway and each pin's path, so to take them again cannot fail.
void Groups::FillBorrowed() {
  for (const auto& [spare, id] : states_.lent) {
    Group copy = {.target = target(spare),
                  .references = groups_[id].references,
                  .places = groups_[spare].places};
    for (size_t i = 0; i < copy.places.size(); ++i) {
      if (copy.places[i]) AddPath(copy, copy.target.nexthops[i], *copy.places[i]).IgnoreError();
    }
    inactive_hops_ += copy.places.size() - copy.paths.size();
    Vacate(id);
    Enter(id, std::move(copy));
  }
}

void Groups::ReturnBorrowed() {
  for (const auto& [spare, id] : std::exchange(states_.lent, {})) {
    groups_[id].is_lent = false;
    Release(id);
  }
}

Action Groups::ActionOf(Decision decision) const {
  if (decision.verdict != Verdict::kVia) return {decision.verdict};
  return {Verdict::kVia, target(decision.group).nexthops[0]};
}

bool Groups::IsDown(GroupId id) const {
  return target(id).type == RouteType::kUnicast &&
         std::ranges::none_of(groups_[id].paths, [&](const WeightedPath& path) {
           return table_.link_up(path.interface);
         });
}

// Workers themselves pass over the lost paths of a group that has several.
void Groups::PublishSingle(GroupId id) {
  constexpr std::array kKinds = {Forwarding::kLinkDown, Forwarding::kBlackhole,
                                 Forwarding::kUnreachable, Forwarding::kProhibit};
  const Group& group = groups_[id];
  if (group.is_chosen()) return;
  const bool sends = !group.paths.empty() && !IsDown(id);
  table_.SetGroup(id, sends ? group.paths[0].forwarding
                            : Forwarding{kKinds[static_cast<size_t>(group.target.type)], 0});
}

void Groups::FollowLinks() {
  for (const auto& [target, id] : by_target_) PublishSingle(id);
}

void Groups::UpdateState(GroupId id) {
  const auto answers = [&](const WeightedPath& path) { return table_.IsLive(path); };
  states_.down[id] = IsDown(id);
  states_.silent[id] =
      !groups_[id].paths.empty() && std::ranges::none_of(groups_[id].paths, answers);
}

GroupSet Groups::UpdateStates() {
  const GroupStates before = states_;
  for (const auto& [target, id] : by_target_) UpdateState(id);
  return (before.down ^ states_.down) | (before.silent ^ states_.silent);
}

HeldGroups::~HeldGroups() {
  for (const auto& [target, id] : held_) groups_.Release(id);
}

StatusOr<GroupId> HeldGroups::Take(const Target& target) {
  if (const auto known = held_.find(target); known != held_.end()) return known->second;
  ASSIGN_OR_RETURN(const GroupId id, groups_.Acquire(target, fit_, spares_));
  held_.emplace(target, id);
  return id;
}

StatusOr<Decision> HeldGroups::Take(const Action& action) {
  if (action.verdict != Verdict::kVia) return Decision{action.verdict};
  ASSIGN_OR_RETURN(const GroupId id, Take(Target{RouteType::kUnicast, {action.nexthop}}));
  return Decision{.verdict = Verdict::kVia, .group = id};
}

Status CheckGatewayFamily(const NextHop& hop, bool for_v6) {
  if (!for_v6 || !hop.via || hop.via->is_v6()) return OkStatus();
  return Invalid("IPv6 cannot go through the IPv4 gateway {}", *hop.via);
}

}  // namespace roost
