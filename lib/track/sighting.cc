#include "lib/track/sighting.h"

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
Sighting<Family> SightError(Bytes quote, const FlowKey<Family>& outer) {
  Sighting<Family> sighting = {outer, 0, Event::kInvalid};
  if (quote.size() < sizeof(IpHeader<Family>) || !IsWhole<Family>(quote.data(), SIZE_MAX))
    return sighting;
  FlowKey<Family> flow;
  const PacketTraits traits = ParseTransport(quote, flow);
  if (traits.Has(PacketTraits::kLaterFragment) || traits.Has(PacketTraits::kHidesPorts) ||
      flow.source != outer.destination) {
    return sighting;
  }
  if (flow.protocol == kIcmpOf<Family>) {
    if (const IcmpHeader* const header = IcmpIn(quote, traits))
      sighting = SightQuery(flow, *header);
    if (sighting.event > Event::kResponse) return {outer, 0, Event::kInvalid};
  } else {
    sighting.side = Order(flow, sighting.key);
  }
  sighting.event = Event::kError;
  return sighting;
}

}  // namespace

template <typename Family>
Sighting<Family> SightQuery(const FlowKey<Family>& flow, const IcmpHeader& header) {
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
FlowKey<Family> DatagramOf(Bytes fragment, const FlowKey<Family>& flow) {
  constexpr uint32_t kNoProtocol = 0x100;
  const uint32_t identification = IdentificationOf(fragment);
  // Only an IPv6 datagram's first fragment need show its protocol.
  return {flow.source, flow.destination, identification >> 16, identification & 0xffff,
          kNoProtocol | (Family::kIsV6 ? 0 : flow.protocol)};
}

template <typename Family>
Sighting<Family> Sight(Bytes packet, const FlowKey<Family>& flow, const PacketTraits& traits) {
  Sighting<Family> sighting = {flow, 0, Event::kInvalid};
  if (traits.Has(PacketTraits::kHidesPorts) || traits.Has(PacketTraits::kHidesDetail))
    return sighting;
  if (traits.Has(PacketTraits::kLaterFragment))
    return {DatagramOf(packet, flow), 0, Event::kLaterFragment};
  if (flow.protocol == kIcmpOf<Family>) {
    const IcmpHeader* const header = IcmpIn(packet, traits);
    if (header == nullptr) return sighting;
    return QuotesAPacket(Family::kIsV6, header->type)
               ? SightError(packet.subspan(traits.transport_offset + sizeof(*header)), flow)
               : SightQuery(flow, *header);
  }
  sighting.side = Order(flow, sighting.key);
  sighting.event = traits.Has(PacketTraits::kHasTcpFlags) ? EventOf(traits.detail) : Event::kData;
  return sighting;
}

template Sighting<Ipv4> Sight(Bytes, const FlowKey<Ipv4>&, const PacketTraits&);
template Sighting<Ipv6> Sight(Bytes, const FlowKey<Ipv6>&, const PacketTraits&);
template Sighting<Ipv4> SightQuery(const FlowKey<Ipv4>&, const IcmpHeader&);
template Sighting<Ipv6> SightQuery(const FlowKey<Ipv6>&, const IcmpHeader&);
template FlowKey<Ipv4> DatagramOf(Bytes, const FlowKey<Ipv4>&);
template FlowKey<Ipv6> DatagramOf(Bytes, const FlowKey<Ipv6>&);

}  // namespace roost::track
