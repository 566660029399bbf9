// Finds a packet's 5-tuple, and the other fields that rules match, behind options and extension
// headers.
#pragma once

#include <cstdint>
#include <optional>

#include "lib/net/flow_key.h"
#include "lib/net/headers.h"

namespace roost {

// What a packet is to the connections. Untracked are IPv6's messages about the link itself, and all
// packets while no rule asks.
enum class PacketState : uint8_t { kUntracked, kNew, kEstablished, kRelated, kInvalid };

// What rules see of a packet besides its 5-tuple.
struct PacketTraits {
  enum Flag : uint8_t {
    kHasPorts = 1,
    kHasTcpFlags = 2,
    kHasIcmpType = 4,
    kFragment = 8,
    kLaterFragment = 16,
    // The packet starts a datagram, and ends before its ports or within its extension headers.
    kHidesPorts = 32,
    // The TCP flags or the ICMP type lie in another fragment, or this one could overwrite them.
    kHidesDetail = 64,
  };

  bool Has(Flag flag) const { return (flags & flag) != 0; }

  // Whether the packet may differ from the rest of its flow in what it shows.
  bool is_odd() const { return (flags & (kFragment | kHidesPorts | kHidesDetail)) != 0; }

  uint8_t flags = 0;
  uint8_t dscp = 0;
  uint8_t detail = 0;  // The TCP flags or the ICMP type, if `flags` says so.
  PacketState state = PacketState::kUntracked;
  InterfaceId ingress = 0;
  uint16_t transport_offset = 0;
};

// What few rules ask, and so is gathered only for those.
struct PacketFacts {
  std::optional<uint16_t> length;
  std::optional<InterfaceId> egress;  // By the routes.
  std::optional<uint8_t> hop_limit;
  std::optional<uint8_t> icmp_code;
  bool to_self = false;
  bool local = false;
};

// Those that the packet itself shows.
template <typename Family>
PacketFacts FactsOf(Bytes packet, const PacketTraits& traits) {
  const auto& ip = HeaderAt<IpHeader<Family>>(packet.data());
  // A capture may have seen it before a device set its length.
  PacketFacts facts = {ip.packet_size() >= ip.header_size() ? ip.packet_size() : packet.size(),
                       std::nullopt, ip.hop_limit};
  if (traits.Has(PacketTraits::kHasIcmpType) && traits.transport_offset + 1U < packet.size())
    facts.icmp_code = packet[traits.transport_offset + 1];
  return facts;
}

namespace transport_internal {

inline constexpr size_t kTcpFlagsOffset = 13;

// Returns the protocol behind the extension headers, and sets the offset and the fragment flags.
uint8_t SkipExtensionHeaders(Bytes packet, PacketTraits& traits,
                             uint32_t* identification = nullptr);

inline uint8_t FindTransport(Ipv4 /*family*/, Bytes packet, PacketTraits& traits) {
  const auto& ip = HeaderAt<Ipv4Header>(packet.data());
  traits.transport_offset = ip.header_size();
  if ((ip.fragment & (Ipv4Header::kMoreFragments | Ipv4Header::kOffset)) != 0) [[unlikely]] {
    const int offset = ip.fragment & Ipv4Header::kOffset;
    traits.flags |= PacketTraits::kFragment;
    if (offset != 0) traits.flags |= PacketTraits::kLaterFragment;
    if (offset == 1 && ip.protocol == protocol::kTcp) traits.flags |= PacketTraits::kHidesDetail;
  }
  return ip.protocol;
}

inline uint8_t FindTransport(Ipv6 /*family*/, Bytes packet, PacketTraits& traits) {
  const uint8_t next = HeaderAt<Ipv6Header>(packet.data()).protocol;
  traits.transport_offset = sizeof(Ipv6Header);
  if (next == protocol::kTcp || next == protocol::kUdp) [[likely]]
    return next;
  return SkipExtensionHeaders(packet, traits);
}

}  // namespace transport_internal

// `packet` holds at least the fixed IP header, and nothing beyond the packet's own length.
template <typename Family>
inline PacketTraits ParseTransport(Bytes packet, FlowKey<Family>& key) {
  const auto& ip = HeaderAt<IpHeader<Family>>(packet.data());
  PacketTraits traits;
  traits.dscp = ip.traffic_class() >> 2;
  const uint8_t number = transport_internal::FindTransport(Family{}, packet, traits);
  key = {ip.source, ip.destination, 0, 0, number};
  if ((traits.flags & (PacketTraits::kLaterFragment | PacketTraits::kHidesPorts)) != 0) {
    return traits;
  }

  const size_t offset = traits.transport_offset;
  if (HasPorts(number)) [[likely]] {
    if (offset + 4 > packet.size()) [[unlikely]] {
      traits.flags |= PacketTraits::kHidesPorts;
      return traits;
    }
    StoreRaw(&key.source_port, LoadRaw<uint32_t>(&packet[offset]));
    traits.flags |= PacketTraits::kHasPorts;
    if (number != protocol::kTcp) return traits;
  } else if (number != kIcmpOf<Family>) {
    return traits;
  }

  const bool is_tcp = number == protocol::kTcp;
  const size_t detail = offset + (is_tcp ? transport_internal::kTcpFlagsOffset : 0);
  if (detail < packet.size()) [[likely]] {
    traits.detail = packet[detail];
    traits.flags |= is_tcp ? PacketTraits::kHasTcpFlags : PacketTraits::kHasIcmpType;
  } else {
    traits.flags |= PacketTraits::kHidesDetail;
  }
  return traits;
}

// The number that the fragments of one datagram share.
uint32_t IdentificationOf(Bytes fragment);

// Whether a TCP or UDP packet's checksum holds only the sum of its pseudo-header, as Linux leaves
// it for a device to finish.
bool HasUnfinishedChecksum(Bytes packet);

}  // namespace roost
