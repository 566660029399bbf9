// Headers as they lie on the wire.
#pragma once

#include <cstddef>
#include <cstdint>
#include <type_traits>
#include <vector>

#include "lib/net/address.h"
#include "lib/net/bytes.h"

namespace roost {

// An IP packet that the control thread makes or holds.
using Datagram = std::vector<uint8_t>;

namespace ether_type {
inline constexpr uint16_t kIpv4 = 0x0800;
inline constexpr uint16_t kArp = 0x0806;
inline constexpr uint16_t kVlan = 0x8100;
inline constexpr uint16_t kIpv6 = 0x86dd;
inline constexpr uint16_t kSlowProtocols = 0x8809;
inline constexpr uint16_t kEapol = 0x888e;
inline constexpr uint16_t kServiceVlan = 0x88a8;
inline constexpr uint16_t kLldp = 0x88cc;
}  // namespace ether_type

template <typename Family>
inline constexpr uint16_t kEtherTypeOf = Family::kIsV6 ? ether_type::kIpv6 : ether_type::kIpv4;

struct EthernetHeader {
  MacAddress destination;
  MacAddress source;
  Big<uint16_t> type;
};

// Follows an EthernetHeader whose type is kVlan.
struct VlanTag {
  uint16_t id() const { return control & 0x0fff; }

  Big<uint16_t> control;
  Big<uint16_t> type;
};

struct Ipv4Header {
  static constexpr uint8_t kPlain = 0x45;  // Version 4, no options.
  static constexpr uint16_t kDontFragment = 0x4000;
  static constexpr uint16_t kMoreFragments = 0x2000;
  static constexpr uint16_t kOffset = 0x1fff;

  int version() const { return version_and_length >> 4; }
  size_t header_size() const { return size_t{4} * (version_and_length & 0xf); }
  size_t packet_size() const { return total_length; }
  uint8_t traffic_class() const { return type_of_service; }
  bool may_fragment() const { return (fragment & kDontFragment) == 0; }

  uint8_t version_and_length;
  uint8_t type_of_service;
  Big<uint16_t> total_length;
  Big<uint16_t> identification;
  Big<uint16_t> fragment;
  uint8_t hop_limit;
  uint8_t protocol;
  Big<uint16_t> checksum;
  Address<Ipv4> source;
  Address<Ipv4> destination;
};

struct Ipv6Header {
  static constexpr size_t kLeastMtu = 1280;

  int version() const { return static_cast<int>(first_word.bytes[0] >> 4); }
  static size_t header_size() { return sizeof(Ipv6Header); }
  size_t packet_size() const { return sizeof(Ipv6Header) + payload_length; }
  uint8_t traffic_class() const { return first_word >> 20; }
  static bool may_fragment() { return false; }

  Big<uint32_t> first_word;
  Big<uint16_t> payload_length;
  uint8_t protocol;
  uint8_t hop_limit;
  Address<Ipv6> source;
  Address<Ipv6> destination;
};

struct Ipv6FragmentHeader {
  static constexpr uint16_t kMoreFragments = 1;
  static constexpr uint16_t kOffset = 0xfff8;

  uint8_t protocol;
  uint8_t reserved;
  Big<uint16_t> fragment;
  Big<uint32_t> identification;
};

namespace tcp_flag {
inline constexpr uint8_t kFin = 0x01;
inline constexpr uint8_t kSyn = 0x02;
inline constexpr uint8_t kReset = 0x04;
inline constexpr uint8_t kAck = 0x10;
inline constexpr uint8_t kUrgent = 0x20;
}  // namespace tcp_flag

struct IcmpHeader {
  uint8_t type;
  uint8_t code;
  Big<uint16_t> checksum;
  Big<uint32_t> rest;
};

template <typename Family>
using IpHeader = std::conditional_t<Family::kIsV6, Ipv6Header, Ipv4Header>;

// The caller has checked that the header lies within the packet.
template <typename Header>
const Header& HeaderAt(const uint8_t* bytes) {
  return *reinterpret_cast<const Header*>(bytes);
}

template <typename Header>
Header& HeaderAt(uint8_t* bytes) {
  return *reinterpret_cast<Header*>(bytes);
}

// Whether `available` bytes hold the whole packet that the header describes.
template <typename Family>
bool IsWhole(const uint8_t* packet, size_t available) {
  if (available < sizeof(IpHeader<Family>)) return false;
  const auto& ip = HeaderAt<IpHeader<Family>>(packet);
  return ip.version() == (Family::kIsV6 ? 6 : 4) && ip.header_size() >= sizeof(ip) &&
         ip.packet_size() >= ip.header_size() && ip.packet_size() <= available;
}

// Of a packet that has passed IsWhole.
inline bool IsV6(Bytes packet) { return packet[0] >> 4 == 6; }

inline IpAddress SourceOf(Bytes packet) {
  return IsV6(packet) ? IpAddress(HeaderAt<Ipv6Header>(packet.data()).source)
                      : IpAddress(HeaderAt<Ipv4Header>(packet.data()).source);
}

inline IpAddress DestinationOf(Bytes packet) {
  return IsV6(packet) ? IpAddress(HeaderAt<Ipv6Header>(packet.data()).destination)
                      : IpAddress(HeaderAt<Ipv4Header>(packet.data()).destination);
}

inline void Append(Datagram& to, Bytes bytes) {
  for (const uint8_t byte : bytes) to.push_back(byte);
}

}  // namespace roost
