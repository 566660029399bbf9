// A rule as workers read it, and the plain test of whether it matches.
#pragma once

#include <cstdint>

#include "lib/classify/rule.h"
#include "lib/net/transport.h"

namespace roost {

inline constexpr InterfaceId kAnyInterface = UINT16_MAX;

struct StoredRule {
  bool operator==(const StoredRule&) const = default;

  // Whether packets of one flow, none a fragment, can differ in matching it.
  bool VariesWithinFlow() const {
    return !matches::All(match, [](auto kind, const auto& /*value*/) { return !kind.kVaries; });
  }

  bool ReadsDetail() const {
    return !matches::All(match,
                         [](auto kind, const auto& /*value*/) { return !kind.kReadsDetail; });
  }

  // What all the packets of a flow agree on.
  template <typename Family>
  bool MatchesFlow(const FlowKey<Family>& key, const PacketTraits& traits) const {
    return (iif == kAnyInterface || iif == traits.ingress) &&
           matches::All(match, [&](auto kind, const auto& value) {
             return kind.HoldsForFlow(value, key, traits);
           });
  }

  // The rest.
  bool MatchesPacket(const PacketTraits& traits) const {
    return matches::All(
        match, [&](auto kind, const auto& value) { return kind.HoldsForPacket(value, traits); });
  }

  uint32_t priority = 0;
  Decision decision;
  Match match;
  InterfaceId iif = kAnyInterface;
};

}  // namespace roost
