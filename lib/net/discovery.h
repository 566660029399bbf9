// ARP (RFC 826) and neighbour discovery (RFC 4861), as one kind of message.
#pragma once

#include <cstdint>
#include <optional>

#include "lib/net/headers.h"

namespace roost {

struct Discovery {
  bool is_question = false;
  IpAddress target;  // Whose MAC address is asked for, or told.
  IpAddress peer;    // Who asks, or who is told. Unspecified in a probe and in an announcement.
  std::optional<MacAddress> sender_mac;
  bool solicited = false;  // An answer that proves the link to work in both directions.
  bool overrides = true;   // An answer that may replace a known MAC address.
};

// `body` follows the Ethernet header. A gratuitous request comes out as an announcement.
std::optional<Discovery> ParseArp(Bytes body);

// ICMPv6 types.
inline constexpr uint8_t kSolicitation = 135;
inline constexpr uint8_t kAdvertisement = 136;
constexpr bool IsNeighbourDiscovery(uint8_t type) {
  return type == kSolicitation || type == kAdvertisement;
}

// Gives nothing but for a valid solicitation or advertisement.
std::optional<Discovery> ParseNdp(Bytes packet);

struct DiscoveryFrame {
  MacAddress destination;
  uint16_t ether_type;
  Datagram body;
};

// Without `to`, the message goes to everyone whom it may concern.
DiscoveryFrame BuildDiscovery(const Discovery& message, const MacAddress& own_mac,
                              const std::optional<MacAddress>& to);

// By modified EUI-64.
IpAddress LinkLocalOf(const MacAddress& mac);

IpAddress SolicitedNodeOf(const IpAddress& address);
MacAddress MulticastMacOf(const IpAddress& group);

}  // namespace roost
