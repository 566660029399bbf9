// The 5-tuple.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <utility>

#include "lib/net/address.h"
#include "lib/net/bytes.h"

namespace roost {

// Numbers a port or a VLAN on one.
using InterfaceId = uint16_t;
inline constexpr size_t kMostInterfaces = 1024;

// To rules, the way in of what Linux forwards.
inline constexpr InterfaceId kHostInterface = UINT16_MAX - 2;

namespace protocol {
inline constexpr uint8_t kHopByHop = 0;
inline constexpr uint8_t kIcmp = 1;
inline constexpr uint8_t kTcp = 6;
inline constexpr uint8_t kUdp = 17;
inline constexpr uint8_t kDccp = 33;
inline constexpr uint8_t kRouting = 43;
inline constexpr uint8_t kFragment = 44;
inline constexpr uint8_t kAuthentication = 51;
inline constexpr uint8_t kIcmpv6 = 58;
inline constexpr uint8_t kNoNextHeader = 59;
inline constexpr uint8_t kDestinationOptions = 60;
inline constexpr uint8_t kSctp = 132;
inline constexpr uint8_t kUdpLite = 136;
}  // namespace protocol

constexpr bool HasPorts(uint8_t number) {
  return number == protocol::kTcp || number == protocol::kUdp || number == protocol::kSctp ||
         number == protocol::kDccp || number == protocol::kUdpLite;
}

template <typename Family>
inline constexpr uint8_t kIcmpOf = Family::kIsV6 ? protocol::kIcmpv6 : protocol::kIcmp;

// Ports are zero for a protocol that has none.
template <typename Family>
struct alignas(4) FlowKey {
  static constexpr size_t kBytes = 2 * sizeof(Address<Family>) + 5;

  // By words, since GCC would call memcmp.
  bool operator==(const FlowKey& other) const {
    uint64_t differing = 0;
#pragma GCC unroll 5
    for (size_t at = 0; at < sizeof(other); at += sizeof(differing)) {
      differing |= LoadRaw<uint64_t>(BytesOf(*this).data() + at) ^
                   LoadRaw<uint64_t>(BytesOf(other).data() + at);
    }
    return differing == 0;
  }

  template <typename H>
  friend H AbslHashValue(H hash, const FlowKey& key) {
    return H::combine_contiguous(std::move(hash), BytesOf(key).data(), kBytes);
  }

  Address<Family> source;
  Address<Family> destination;
  Big<uint16_t> source_port;
  Big<uint16_t> destination_port;
  uint32_t protocol;  // One byte, in a word so that no key has padding to clear.
};

// A 5-tuple of either family.
struct FlowTuple {
  template <typename Family>
  static FlowTuple Of(const FlowKey<Family>& key) {
    return {static_cast<uint8_t>(key.protocol), key.source, key.destination, key.source_port,
            key.destination_port};
  }

  template <typename Family>
  FlowKey<Family> As(Family family = {}) const {
    return {source.As(family), destination.As(family), source_port, destination_port, protocol};
  }

  bool is_v6() const { return source.is_v6(); }
  auto operator<=>(const FlowTuple&) const = default;

  template <typename H>
  friend H AbslHashValue(H hash, const FlowTuple& tuple) {
    return H::combine(std::move(hash), tuple.protocol, tuple.source, tuple.destination,
                      tuple.source_port, tuple.destination_port);
  }

  uint8_t protocol = 0;
  IpAddress source;
  IpAddress destination;
  uint16_t source_port = 0;
  uint16_t destination_port = 0;
};

}  // namespace roost
