// ICMP and ICMPv6: echoes and errors (RFC 792, 1812, 4443).
#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "lib/net/transport.h"

namespace roost {

enum class IcmpError : uint8_t {
  kNone,
  kNoRoute,
  kUnreachableRoute,
  kNoNeighbour,
  kProhibited,
  kBeyondScope,
  kPortUnreachable,
  kUnknownProtocol,  // Takes the offset of the protocol field.
  kTooBig,           // Takes the MTU.
  kTimeExceeded,
  kBadHeader,  // Takes the offset of the fault.
};

struct IcmpMessage {
  bool is_v6() const { return source.is_v6(); }
  bool IsError() const;
  bool IsEchoRequest() const { return type == (is_v6() ? 128 : 8); }
  bool IsEchoReply() const { return type == (is_v6() ? 129 : 0); }

  IpAddress source;
  IpAddress destination;
  uint8_t hop_limit = 64;
  uint8_t traffic_class = 0;
  uint8_t type = 0;
  uint8_t code = 0;
  uint32_t rest = 0;  // The header's second word.
  Bytes body;
};

// Gives nothing unless the packet is an unfragmented ICMP message with a right checksum.
std::optional<IcmpMessage> ParseIcmp(Bytes packet);

Datagram BuildIcmp(const IcmpMessage& message, uint16_t identification = 0);

// Its body points into `body`.
IcmpMessage EchoRequest(const IpAddress& source, const IpAddress& destination, uint32_t rest,
                        Bytes body);
IcmpMessage EchoReply(const IcmpMessage& request);

// False for ICMP errors, later IPv4 fragments, and packets that are not from one host to one.
bool DeservesError(Bytes offender);

// Quotes as much of `offender` as fits the least MTU. The caller fills in the source.
IcmpMessage ErrorAbout(Bytes offender, IcmpError error, uint32_t parameter);

// The second word of the echo request that an error quotes, if it quotes one.
std::optional<uint32_t> QuotedEcho(const IcmpMessage& error);

// The flow that answers a packet, if its ports show. An error about the packet must take that
// flow's path, since of several servers with one address only the one at its end knows the
// connection.
template <typename Family>
std::optional<FlowKey<Family>> AnswerTo(Bytes packet);

// The same for the packet that this one quotes, if it is a whole error to that one's sender.
template <typename Family>
std::optional<FlowKey<Family>> AnswerToQuoted(Bytes packet, const FlowKey<Family>& key,
                                              const PacketTraits& traits);

// "host unreachable"
std::string DescribeError(const IcmpMessage& error);

}  // namespace roost
