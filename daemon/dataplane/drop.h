// Every reason for which a packet is dropped. The names are part of the interface.
#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <string_view>

#include "lib/net/icmp.h"
#include "lib/route/next_hop_table.h"

namespace roost {

enum class Drop : uint8_t {
  kBadFrame,
  kFrameTooLong,
  kOtherMac,
  kUnknownVlan,
  kUnknownEtherType,
  kBadHeader,
  kBadChecksum,
  kTruncated,
  kBadOption,
  kSourceRoute,
  kBadDiscovery,
  kMartian,
  kLinkLocal,
  kBroadcast,
  kMulticast,
  kHiddenHeader,
  kFlowDrop,
  kFlowReject,
  kRuleDrop,
  kRuleReject,
  kNoRoute,
  kBlackhole,
  kUnreachable,
  kProhibit,
  kTtlExpired,
  kTooBig,
  kLinkDown,
  kNoNeighbour,
  kNeighbourLimit,
  kControlBusy,
  kTxFull,
  kNoBuffer,
  kConnectionLimit,
  kRuleLimit,
  kRpf,
  kBondStandby,
};

inline constexpr auto kDropNames = std::to_array<std::string_view>({
    "bad_frame",     "frame_too_long", "other_mac",        "unknown_vlan",    "unknown_ethertype",
    "bad_header",    "bad_checksum",   "truncated",        "bad_option",      "source_route",
    "bad_discovery", "martian",        "link_local",       "broadcast",       "multicast",
    "hidden_header", "flow_drop",      "flow_reject",      "rule_drop",       "rule_reject",
    "no_route",      "blackhole",      "unreachable",      "prohibit",        "ttl_expired",
    "too_big",       "link_down",      "no_neighbour",     "neighbour_limit", "control_busy",
    "tx_full",       "no_buffer",      "connection_limit", "rule_limit",      "rpf",
    "bond_standby",
});
static_assert(kDropNames.size() == static_cast<size_t>(Drop::kBondStandby) + 1);

inline std::string_view ToString(Drop reason) { return kDropNames[static_cast<size_t>(reason)]; }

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

// What the sender is told.
constexpr IcmpError ErrorFor(Drop reason) {
  switch (reason) {
    case Drop::kBadOption:
      return IcmpError::kBadHeader;
    case Drop::kFlowReject:
    case Drop::kRuleReject:
    case Drop::kProhibit:
      return IcmpError::kProhibited;
    case Drop::kNoRoute:
      return IcmpError::kNoRoute;
    case Drop::kUnreachable:
      return IcmpError::kUnreachableRoute;
    case Drop::kTtlExpired:
      return IcmpError::kTimeExceeded;
    case Drop::kTooBig:
      return IcmpError::kTooBig;
    case Drop::kNoNeighbour:
      return IcmpError::kNoNeighbour;
    default:
      return IcmpError::kNone;
  }
}

}  // namespace roost
