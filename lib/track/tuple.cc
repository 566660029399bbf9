#include "lib/track/tuple.h"

#include <algorithm>
#include <array>

namespace roost::track {
namespace {

// The flags that Linux lets go together.
Event EventOf(uint8_t flags) {
  using namespace tcp_flag;
  switch (flags & (kFin | kSyn | kReset | kAck | kUrgent)) {
    case kSyn:
    case kSyn | kUrgent:
      return Event::kSyn;
    case kSyn | kAck:
      return Event::kSynAck;
    case kFin | kAck:
    case kFin | kAck | kUrgent:
      return Event::kFin;
    case kReset:
    case kReset | kAck:
      return Event::kReset;
    case kAck:
    case kAck | kUrgent:
      return Event::kData;
    default:
      return Event::kInvalid;
  }
}

struct Query {
  uint8_t request;
  uint8_t response;
};

// Echo, time stamp, information and address mask; echo and node information.
constexpr std::array<Query, 4> kQueries4 = {{{8, 0}, {13, 14}, {15, 16}, {17, 18}}};
constexpr std::array<Query, 2> kQueries6 = {{{128, 129}, {139, 140}}};

// Neighbour, router and multicast discovery.
bool IsAboutTheLink(uint8_t v6_type) {
  return (v6_type >= 130 && v6_type <= 136) || v6_type == 143 || v6_type == 151 || v6_type == 152;
}

bool QuotesAPacket(bool is_v6, uint8_t type) {
  return is_v6 ? type < 128 : (type >= 3 && type <= 5) || type == 11 || type == 12;
}

const IcmpHeader* IcmpIn(Bytes packet, const PacketTraits& traits) {
  if (traits.transport_offset + sizeof(IcmpHeader) > packet.size()) return nullptr;
  return &HeaderAt<IcmpHeader>(&packet[traits.transport_offset]);
}

// An error counts only if it goes to the sender of what it quotes.
template <typename Family>
Tuple<Family> TupleOfError(Bytes quote, const FlowKey<Family>& outer) {
  Tuple<Family> tuple = {outer, 0, Event::kInvalid};
  if (quote.size() < sizeof(IpHeader<Family>) || !IsWhole<Family>(quote.data(), SIZE_MAX))
    return tuple;
  FlowKey<Family> flow;
  const PacketTraits traits = ParseTransport(quote, flow);
  if (traits.Has(PacketTraits::kLaterFragment) || traits.Has(PacketTraits::kHidesPorts) ||
      flow.source != outer.destination) {
    return tuple;
  }
  if (flow.protocol == kIcmpOf<Family>) {
    if (const IcmpHeader* const header = IcmpIn(quote, traits)) tuple = TupleOfQuery(flow, *header);
    if (tuple.event > Event::kResponse) return {outer, 0, Event::kInvalid};
  } else {
    tuple.side = Order(flow, tuple.key);
  }
  tuple.event = Event::kError;
  return tuple;
}

}  // namespace

Sequence SequenceOf(Bytes packet, const PacketTraits& traits) {
  if (!traits.Has(PacketTraits::kHasTcpFlags) ||
      traits.transport_offset + transport_internal::kTcpFlagsOffset >= packet.size())
    return {};
  const Bytes segment = packet.subspan(traits.transport_offset);
  const auto first = LoadBig<uint32_t>(&segment[4]);
  const size_t header = std::min<size_t>(4 * size_t{segment[12] / 16U}, segment.size());
  const size_t flags = (traits.detail & (tcp_flag::kSyn | tcp_flag::kFin)) != 0 ? 1 : 0;
  return {first, static_cast<uint32_t>(first + segment.size() - header + flags),
          LoadBig<uint32_t>(&segment[8])};
}

template <typename Family>
Tuple<Family> TupleOfQuery(const FlowKey<Family>& flow, const IcmpHeader& header) {
  for (const Query& query : Family::kIsV6 ? std::span<const Query>(kQueries6) : kQueries4) {
    if (header.type != query.request && header.type != query.response) continue;
    const bool responds = header.type == query.response;
    FlowKey<Family> key = responds ? Reversed(flow) : flow;
    key.source_port = header.rest >> 16;
    key.destination_port = query.request << 8 | header.code;
    return {key, responds, responds ? Event::kResponse : Event::kData};
  }
  return {flow, 0,
          Family::kIsV6 && IsAboutTheLink(header.type) ? Event::kUntracked : Event::kInvalid};
}

template <typename Family>
Tuple<Family> TupleOf(Bytes packet, const FlowKey<Family>& flow, const PacketTraits& traits) {
  Tuple<Family> tuple = {flow, 0, Event::kInvalid};
  if (traits.Has(PacketTraits::kHidesPorts) || traits.Has(PacketTraits::kLaterFragment))
    return tuple;
  if (flow.protocol == kIcmpOf<Family>) {
    const IcmpHeader* const header = IcmpIn(packet, traits);
    if (header == nullptr) return tuple;
    return QuotesAPacket(Family::kIsV6, header->type)
               ? TupleOfError(packet.subspan(traits.transport_offset + sizeof(*header)), flow)
               : TupleOfQuery(flow, *header);
  }
  tuple.side = Order(flow, tuple.key);
  if (traits.Has(PacketTraits::kHidesDetail)) return tuple;
  tuple.event = traits.Has(PacketTraits::kHasTcpFlags) ? EventOf(traits.detail) : Event::kData;
  tuple.sequence = SequenceOf(packet, traits);
  return tuple;
}

template Tuple<Ipv4> TupleOf(Bytes, const FlowKey<Ipv4>&, const PacketTraits&);
template Tuple<Ipv6> TupleOf(Bytes, const FlowKey<Ipv6>&, const PacketTraits&);
template Tuple<Ipv4> TupleOfQuery(const FlowKey<Ipv4>&, const IcmpHeader&);
template Tuple<Ipv6> TupleOfQuery(const FlowKey<Ipv6>&, const IcmpHeader&);

}  // namespace roost::track
