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
  bool VariesWithinFlow() const { return match.dscp || match.tcp_flags || match.icmp_type; }

  // What all the packets of a flow agree on.
  template <typename Family>
  bool MatchesFlow(const FlowKey<Family>& key, const PacketTraits& traits) const {
    const bool has_ports = traits.Has(PacketTraits::kHasPorts);
    return (iif == kAnyInterface || iif == traits.ingress) &&
           (!match.from || match.from->Contains(key.source)) &&
           (!match.to || match.to->Contains(key.destination)) &&
           (!match.protocol || *match.protocol == key.protocol) &&
           (!match.sport || (has_ports && match.sport->Contains(key.source_port))) &&
           (!match.dport || (has_ports && match.dport->Contains(key.destination_port))) &&
           (!match.tcp_flags || key.protocol == protocol::kTcp) &&
           (!match.icmp_type || key.protocol == kIcmpOf<Family>) &&
           (!match.fragment || traits.Has(PacketTraits::kFragment));
  }

  // The rest.
  bool MatchesPacket(const PacketTraits& traits) const {
    return (!match.dscp || *match.dscp == traits.dscp) &&
           (!match.tcp_flags ||
            (traits.Has(PacketTraits::kHasTcpFlags) &&
             (traits.detail & match.tcp_flags->mask) == match.tcp_flags->set)) &&
           (!match.icmp_type ||
            (traits.Has(PacketTraits::kHasIcmpType) && traits.detail == *match.icmp_type));
  }

  uint32_t priority = 0;
  Decision decision;
  Match match;
  InterfaceId iif = kAnyInterface;
};

}  // namespace roost
