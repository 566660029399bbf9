// What a packet is to connection tracking: whose it is, which end sent it, and what it does.
#pragma once

#include <bit>
#include <cstdint>

#include "lib/net/transport.h"

namespace roost::track {

enum class Event : uint8_t {
  // These belong to a connection.
  kData,  // A TCP segment that only acknowledges, an ICMP request, or any other datagram.
  kSyn,
  kSynAck,
  kFin,
  kReset,
  kResponse,  // To an ICMP request.

  kError,  // The key is that of the connection that it quotes.
  kUntracked,
  kInvalid,
};

constexpr bool CanOpen(Event event) { return event == Event::kData || event == Event::kSyn; }

// A TCP segment's numbers.
struct Sequence {
  uint32_t first;
  uint32_t end;  // Past its data, and its SYN or FIN.
  uint32_t ack;
};

// Zeros for a packet that shows none.
Sequence SequenceOf(Bytes packet, const PacketTraits& traits);

// Both directions of a connection have one key. Its endpoints are in order, but for ICMP, where the
// asking host comes first, and the ports are the identifier and the request's type and code.
template <typename Family>
struct Tuple {
  FlowKey<Family> key;
  uint8_t side;  // Zero if the key's source sent it.
  Event event;
  Sequence sequence;
};

template <typename Family>
FlowKey<Family> Reversed(const FlowKey<Family>& key) {
  return {key.destination, key.source, key.destination_port, key.source_port, key.protocol};
}

// Whether the source comes after the destination. Any order serves, so bytes are compared as they
// lie, and one comparison decides nearly always. It must not branch: no direction can be predicted.
template <typename Family>
inline bool IsDescending(const FlowKey<Family>& flow) {
  const auto folded = [](const Address<Family>& address) -> uint64_t {
    const Uint128 bytes = LoadRaw<typename Family::Number>(&address);
    return static_cast<uint64_t>(bytes) + static_cast<uint64_t>(bytes >> 64);
  };
  if (folded(flow.source) == folded(flow.destination)) [[unlikely]] {
    return flow.source != flow.destination ? flow.source > flow.destination
                                           : flow.source_port > flow.destination_port;
  }
  return folded(flow.source) > folded(flow.destination);
}

// Writes the connection's key, and returns the flow's side.
template <typename Family>
inline uint8_t Order(const FlowKey<Family>& flow, FlowKey<Family>& key) {
  using Number = typename Family::Number;
  const auto ports = LoadRaw<uint32_t>(&flow.source_port);
  const size_t side = IsDescending(flow) ? 1 : 0;
  if constexpr (Family::kIsV6) {
    const uint8_t* const addresses = BytesOf(flow).data();
    key.source = LoadRaw<Address<Family>>(addresses + sizeof(Number) * side);
    key.destination = LoadRaw<Address<Family>>(addresses + sizeof(Number) * (1 - side));
  } else {
    StoreRaw(&key, std::rotl(LoadRaw<uint64_t>(&flow), static_cast<int>(32 * side)));
  }
  StoreRaw(&key.source_port,
           uint64_t{flow.protocol} << 32 | std::rotl(ports, static_cast<int>(16 * side)));
  return side;
}

// The bits of the traits' first word that tell a TCP segment that only acknowledges, and their
// value.
inline constexpr uint32_t kDeciding =
    0xff | (tcp_flag::kFin | tcp_flag::kSyn | tcp_flag::kReset | tcp_flag::kAck) << 16;
inline constexpr uint32_t kAcknowledging =
    PacketTraits::kHasPorts | PacketTraits::kHasTcpFlags | tcp_flag::kAck << 16;
static_assert(offsetof(PacketTraits, flags) == 0 && offsetof(PacketTraits, detail) == 2);

// Whether Order and kData say all that there is to say of the packet.
inline bool IsPlainData(const PacketTraits& traits) {
  return (static_cast<int>(traits.flags <= PacketTraits::kHasPorts) |
          static_cast<int>((LoadRaw<uint32_t>(&traits) & kDeciding) == kAcknowledging)) != 0;
}

// Takes any packet, with what ParseTransport has found. Only ICMP needs its bytes. A later
// fragment is invalid to this.
template <typename Family>
Tuple<Family> TupleOf(Bytes packet, const FlowKey<Family>& flow, const PacketTraits& traits);

// An ICMP message other than an error, by its header.
template <typename Family>
Tuple<Family> TupleOfQuery(const FlowKey<Family>& flow, const IcmpHeader& header);

}  // namespace roost::track
