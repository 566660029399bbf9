// The steps from a verdict and a group to a neighbour or a drop. Workers, the control thread's own
// packets and `explain` all take them.
#pragma once

#include <optional>

#include "daemon/dataplane/drop.h"
#include "daemon/dataplane/interfaces.h"
#include "daemon/dataplane/tables.h"
#include "lib/classify/policy.h"
#include "lib/route/next_hop_table.h"

namespace roost {

inline std::optional<Drop> DropFor(const Rulings& rulings, size_t packet) {
  const bool by_flow = HasBit(rulings.configured, packet);
  if (HasBit(rulings.evasive, packet)) return Drop::kHiddenHeader;
  switch (rulings.decision(packet).verdict) {
    case Verdict::kDrop:
      return by_flow ? Drop::kFlowDrop : Drop::kRuleDrop;
    case Verdict::kReject:
      return by_flow ? Drop::kFlowReject : Drop::kRuleReject;
    default:
      return std::nullopt;
  }
}

// Nothing for a gateway and for an on-link destination.
inline std::optional<Drop> DropFor(Forwarding forwarding) {
  switch (forwarding.kind) {
    case Forwarding::kNone:
      return Drop::kNoRoute;
    case Forwarding::kBlackhole:
      return Drop::kBlackhole;
    case Forwarding::kUnreachable:
      return Drop::kUnreachable;
    case Forwarding::kProhibit:
      return Drop::kProhibit;
    case Forwarding::kLinkDown:
      return Drop::kLinkDown;
    default:
      return std::nullopt;
  }
}

// Whether a source passes its interface's check, by its route other than a default one, and that.
// Hosts that have no address yet, or only one on the link, need no route.
template <typename Family>
bool PassesSourceCheck(const NextHopTable& next_hops, const Interface& ingress,
                       const Address<Family>& source, GroupId specific, GroupId by_default) {
  const SourceCheck& check = ingress.rpf;
  const GroupId group = specific == kNoRoute && check.by_default ? by_default : specific;
  return check.mode == SourceCheck::kOff ||
         next_hops.Reaches(group, check.mode == SourceCheck::kStrict ? std::optional(ingress.id)
                                                                     : std::nullopt) ||
         IpAddress(source).IsUnspecified() || IpAddress(source).IsLinkLocal();
}

struct Hop {
  InterfaceId interface;
  IpAddress address;
  uint16_t mtu = UINT16_MAX;  // The route's.
};

// For a forwarding that is no drop.
inline Hop HopOf(const NextHopTable& next_hops, Forwarding forwarding,
                 const IpAddress& destination) {
  if (forwarding.kind == Forwarding::kOnLink)
    return {static_cast<InterfaceId>(forwarding.index), destination};
  return {next_hops.adjacency(forwarding.index).interface(), next_hops.address(forwarding.index)};
}

struct Way {
  std::optional<Drop> drop;
  Hop hop;
  bool silent = false;         // The gateway has stopped answering.
  std::optional<bool> pinned;  // For a balanced route.
};

// All of it for one packet. A flow with no pin is hashed, unless its choice is to be foreseen.
template <typename Family>
Way WayOf(const Tables& tables, GroupId group, const FlowKey<Family>& key, bool is_fragment,
          bool foresee) {
  const NextHopTable& next_hops = tables.next_hops;
  const SharedPins* const pins = tables.pins.load(std::memory_order_acquire);
  const IpAddress destination = key.destination;
  Forwarding forwarding = next_hops.group(group);
  const bool chosen = forwarding.has_paths();
  std::optional<bool> pinned;
  if (forwarding.kind == Forwarding::kBalanced && pins != nullptr) {
    const balance::Question<Family> flow = {next_hops.paths(group), key, pins->Digest(key), 0};
    const balance::Steered steered = foresee ? pins->Foresee(flow) : pins->Follow(flow);
    forwarding = NextHopTable::Through(steered.path);
    pinned = steered.pinned;
  } else if (chosen) {
    forwarding = next_hops.Choose(group, next_hops.HashFlow(key, is_fragment));
  }
  Way way = {DropFor(forwarding)};
  if (way.drop) return way;
  way.pinned = pinned;
  way.hop = HopOf(next_hops, forwarding, destination);
  if (chosen) way.hop.mtu = next_hops.MtuOf(group, destination.is_v6());
  way.silent =
      forwarding.kind == Forwarding::kGateway && next_hops.adjacency(forwarding.index).failed();
  return way;
}

}  // namespace roost
