#include "daemon/host/local_stack.h"

#include <sys/eventfd.h>

#include <numeric>

#include "lib/net/checksum.h"
#include "lib/net/fragment.h"

namespace roost {
namespace {

struct Transport {
  uint8_t protocol;
  PacketTraits traits;
};

Transport TransportOf(Bytes packet) {
  return WithFamily(IsV6(packet), [&]<typename Family>(Family) {
    FlowKey<Family> key;
    const PacketTraits traits = ParseTransport(packet, key);
    return Transport{static_cast<uint8_t>(key.protocol), traits};
  });
}

// Empty unless the bytes start with one.
Bytes WholePacketIn(Bytes bytes) {
  return WithFamily(!bytes.empty() && IsV6(bytes), [&]<typename Family>(Family) {
    if (!IsWhole<Family>(bytes.data(), bytes.size())) return Bytes();
    return bytes.first(HeaderAt<IpHeader<Family>>(bytes.data()).packet_size());
  });
}

void CountUnsent(Dataplane& dataplane, Drop reason) {
  dataplane.control_counters().originated.Add();
  dataplane.control_counters().CountDrop(reason);
}

// The path of the flow's pin. Null if it has none.
template <typename Family>
const WeightedPath* PinnedPathOf(const Tables& tables, GroupId group, const FlowKey<Family>& flow) {
  if (!tables.balances || tables.next_hops.group(group).kind != Forwarding::kBalanced)
    return nullptr;
  const track::ConnectionTable<Family>& table = tables.connections->connections[Family{}];
  FlowKey<Family> key;
  const uint8_t side = track::Order(flow, key);
  const auto record = table.ReadAny(table.Find(key), tables.Now());
  return balance::PinnedPath(tables.next_hops, tables.next_hops.paths(group),
                             record ? record->state.paths[side] : 0);
}

}  // namespace

StatusOr<LocalStack::Hop> LocalStack::Route(const IpAddress& destination,
                                            std::optional<InterfaceId> scope, Bytes packet,
                                            bool to_answer) const {
  if (scope && destination.IsLinkLocal()) return Hop{*scope, destination};
  if (destination.is_v6() && destination.IsLinkLocal())
    return Invalid("a link-local address needs 'dev PORT'");
  const Tables& tables = dataplane_.tables;
  const NextHopTable& next_hops = tables.next_hops;
  return WithFamily(destination.is_v6(), [&]<typename Family>(Family family) -> StatusOr<Hop> {
    const GroupId group = tables.fibs[family].Lookup(destination.As(family));
    FlowKey<Family> flow = {{}, destination.As(family)};
    bool by_addresses = true;
    if (!to_answer) {
      by_addresses = ParseTransport(packet, flow).Has(PacketTraits::kFragment);
    } else if (const std::optional<FlowKey<Family>> answer = AnswerTo<Family>(packet)) {
      flow = *answer;
      by_addresses = false;
    }
    const WeightedPath* const pinned = by_addresses ? nullptr : PinnedPathOf(tables, group, flow);
    const Forwarding forwarding =
        pinned != nullptr ? pinned->forwarding
                          : next_hops.Choose(group, next_hops.HashFlow(flow, by_addresses));
    if (const std::optional<Drop> drop = DropFor(forwarding)) {
      return NotFound("cannot send to {}: {}", destination,
                      drop == Drop::kNoRoute ? "there is no route" : ToString(*drop));
    }
    return Hop{
        next_hops.InterfaceOf(forwarding),
        forwarding.kind == Forwarding::kOnLink ? destination : next_hops.address(forwarding.index),
        next_hops.MtuOf(group, Family::kIsV6)};
  });
}

Status LocalStack::Send(IcmpMessage message, const Hop& hop) {
  const Interfaces& interfaces = dataplane_.interfaces;
  if (!interfaces.OwnerOf(message.source, hop.interface)) {
    const std::optional<IpAddress> source =
        interfaces.SourceFor(message.destination, hop.interface);
    if (!source) return Invalid("no port has an address to send to {} from", message.destination);
    message.source = *source;
  }
  const Datagram datagram = BuildIcmp(message, random_());
  if (!connections_.Admit(datagram))
    return Exhausted("the table of connections is full; [connections] capacity sets its size");
  Transmit(datagram, hop);
  return OkStatus();
}

void LocalStack::Transmit(Bytes datagram, const Hop& hop) {
  const size_t mtu = dataplane_.interfaces.link(hop.interface).Within(hop.mtu).mtu;
  std::vector<OwnedPacket> frames;
  const auto room = [&](size_t size) {
    rte_mbuf* const frame =
        output_.NewFrame(IsV6(datagram) ? ether_type::kIpv6 : ether_type::kIpv4, size);
    return frame == nullptr ? nullptr
                            : FrameOf(frames.emplace_back(frame).get()) + sizeof(EthernetHeader);
  };
  if (datagram.size() > mtu) {
    Fragment(datagram, mtu, random_(), room);
  } else if (uint8_t* const bytes = room(datagram.size())) {
    std::ranges::copy(datagram, bytes);
  }
  for (OwnedPacket& frame : frames)
    neighbours_.Send({hop.interface, hop.address}, std::move(frame));
}

// A host speaks on its link before it has an address, and from addresses that hold only there.
bool LocalStack::IsForwarded(Bytes packet) const {
  const IpAddress source = SourceOf(packet);
  if (dataplane_.interfaces.OwnerOf(source, 0) || source.IsUnspecified() ||
      (source.is_v6() && source.IsLinkLocal()))
    return false;
  // Linux forwards nothing with the highest hop limit, which NDP and the like have.
  return (source.is_v6() ? HeaderAt<Ipv6Header>(packet.data()).hop_limit
                         : HeaderAt<Ipv4Header>(packet.data()).hop_limit) != UINT8_MAX;
}

void LocalStack::HandToWorker(Bytes packet, InterfaceId egress,
                              const std::optional<MacAddress>& next_hop) {
  rte_mbuf* const frame =
      output_.NewFrame(IsV6(packet) ? ether_type::kIpv6 : ether_type::kIpv4, packet.size());
  if (frame == nullptr) return;
  EthernetOf(frame).destination = next_hop.value_or(MacAddress{});
  uint8_t* const copy = FrameOf(frame) + sizeof(EthernetHeader);
  std::ranges::copy(packet, copy);
  // Linux has counted this hop, and so will the worker.
  if (IsV6(packet)) {
    ++HeaderAt<Ipv6Header>(copy).hop_limit;
  } else {
    ++HeaderAt<Ipv4Header>(copy).hop_limit;
    UpdateChecksum(HeaderAt<Ipv4Header>(copy));
  }
  if (dataplane_.requests.from_host.Push(FromHost{frame, egress, next_hop.has_value()})) return;
  dataplane_.NoteDrop(frame, {Drop::kControlBusy, egress, true});
  rte_pktmbuf_free(frame);
}

// It leaves even if it gets no connection, for it may need none: an advert has no answer, and an
// answer may have been asked for by a `notrack` rule.
void LocalStack::NoteOwn(Bytes packet) {
  dataplane_.host_flows.NoteSent(packet);
  connections_.Admit(packet);
}

void LocalStack::SendFrame(Bytes frame, InterfaceId egress) {
  const Link link = dataplane_.interfaces.link(egress);
  const Bytes payload = frame.subspan(sizeof(EthernetHeader));
  if (payload.size() > link.mtu) return CountUnsent(dataplane_, Drop::kTooBig);
  const uint16_t type = HeaderAt<EthernetHeader>(frame.data()).type;
  const Bytes packet = WholePacketIn(payload);
  if (!packet.empty() && type == (IsV6(packet) ? ether_type::kIpv6 : ether_type::kIpv4)) {
    if (IsForwarded(packet))
      return HandToWorker(packet, egress, HeaderAt<EthernetHeader>(frame.data()).destination);
    NoteOwn(packet);
  }
  if (rte_mbuf* const copy = output_.NewFrame(0, payload.size())) {
    std::ranges::copy(frame, FrameOf(copy));
    output_.SendFrame(copy, link);
  }
}

void LocalStack::SendPacket(Bytes packet) {
  packet = WholePacketIn(packet);
  // Linux also tells the device itself of its groups.
  if (packet.empty() || !DestinationOf(packet).IsUnicast()) return;
  const StatusOr<Hop> hop = Route(DestinationOf(packet), std::nullopt, packet, false);
  if (!hop.ok()) return CountUnsent(dataplane_, Drop::kNoRoute);
  const uint16_t mtu = dataplane_.interfaces.link(hop->interface).Within(hop->mtu).mtu;
  if (packet.size() > mtu &&
      (IsV6(packet) || !HeaderAt<Ipv4Header>(packet.data()).may_fragment())) {
    TellLinux(packet, IcmpError::kTooBig, mtu);
    return CountUnsent(dataplane_, Drop::kTooBig);
  }
  if (IsForwarded(packet)) return HandToWorker(packet, hop->interface, std::nullopt);
  NoteOwn(packet);
  Transmit(packet, *hop);
}

void LocalStack::TellLinux(Bytes offender, IcmpError error, uint32_t parameter) {
  if (!DeservesError(offender)) return;
  IcmpMessage message = ErrorAbout(offender, error, parameter);
  message.source = DestinationOf(offender);  // Linux takes none from its own address.
  taps_.DeliverBack(BuildIcmp(message));
}

void LocalStack::SendError(const rte_mbuf* packet, InterfaceId ingress, IcmpError error,
                           uint32_t parameter) {
  if (!EthernetOf(packet).destination.IsGroup())
    SendError(PayloadOf(packet), ingress, error, parameter);
}

void LocalStack::SendError(Bytes offender, InterfaceId ingress, IcmpError error,
                           uint32_t parameter) {
  // Linux's figure. Path MTU discovery has its own allowance, since connections hang without it.
  constexpr double kBurstOfErrors = 50;
  TokenBucket& allowance = error == IcmpError::kTooBig ? too_big_errors_ : errors_;
  if (!DeservesError(offender) || dataplane_.interfaces.IsBroadcast(DestinationOf(offender)))
    return;
  const StatusOr<Hop> hop = Route(SourceOf(offender), ingress, offender);
  if (!hop.ok() || !allowance.Take(dataplane_.icmp_errors_per_second, kBurstOfErrors, Clock::now()))
    return;
  IcmpMessage message = ErrorAbout(offender, error, parameter);
  message.source = DestinationOf(offender);
  Send(message, *hop).IgnoreError();
}

bool LocalStack::Consume(Bytes datagram, InterfaceId ingress) {
  const std::optional<IcmpMessage> icmp = ParseIcmp(datagram);
  if (!icmp) return false;
  if (icmp->IsEchoRequest()) {
    const bool to_many =
        !icmp->is_v6() && !dataplane_.interfaces.OwnerOf(icmp->destination, ingress);
    const StatusOr<Hop> hop = Route(icmp->source, ingress);
    if (hop.ok() && !to_many && icmp->source.IsUnicast())
      Send(EchoReply(*icmp), *hop).IgnoreError();
    return true;
  }
  const std::optional<uint32_t> token = icmp->IsEchoReply() ? icmp->rest
                                        : icmp->IsError()   ? QuotedEcho(*icmp)
                                                            : std::nullopt;
  if (!token || !pings_.contains(*token)) return false;
  Pending& pending = *pings_[*token];
  pending.echo = {icmp->source, icmp->hop_limit, Clock::now() - pending.sent,
                  icmp->IsError() ? DescribeError(*icmp) : ""};
  eventfd_write(pending.answered.get(), 1);
  return true;
}

void LocalStack::Receive(const rte_mbuf* packet, InterfaceId ingress) {
  Bytes datagram = PayloadOf(packet);
  const InterfaceId tap =
      taps_.Has(ingress)
          ? ingress
          : dataplane_.interfaces.OwnerOf(DestinationOf(datagram), ingress).value_or(ingress);
  const bool for_linux = taps_.Has(tap) || std::ranges::count(dataplane_.interfaces.loopback(),
                                                              DestinationOf(datagram)) != 0;
  const auto deliver = [&] {
    if (taps_.Has(tap)) return taps_.Deliver(tap, packet);
    if (for_linux) taps_.DeliverBack(PayloadOf(packet));
  };
  std::optional<Datagram> whole;
  if (TransportOf(datagram).traits.Has(PacketTraits::kFragment)) {
    // Linux reassembles for itself, and then also answers the echoes.
    if (!for_linux || !pings_.empty()) whole = reassembler_.Add(datagram, Clock::now());
    deliver();
    if (!whole) return;
    datagram = *whole;
    if (Consume(datagram, ingress) || for_linux) return;
  } else if (Consume(datagram, ingress)) {
    return;
  }

  if (for_linux) return deliver();
  if (EthernetOf(packet).destination.IsGroup()) return;
  const auto [number, traits] = TransportOf(datagram);
  if (number == protocol::kUdp || number == protocol::kTcp) {
    SendError(datagram, ingress, IcmpError::kPortUnreachable, 0);
  } else if (number != (IsV6(datagram) ? protocol::kIcmpv6 : protocol::kIcmp) &&
             number != protocol::kNoNextHeader &&
             (!IsV6(datagram) || traits.transport_offset == sizeof(Ipv6Header))) {
    SendError(datagram, ingress, IcmpError::kUnknownProtocol, offsetof(Ipv6Header, protocol));
  }
}

Task<StatusOr<std::optional<LocalStack::Echo>>> LocalStack::SendEcho(Ping ping) {
  if (!ping.address.IsUnicast()) co_return Invalid("{} is not a unicast address", ping.address);
  if (dataplane_.interfaces.OwnerOf(ping.address, ping.interface.value_or(0))) {
    co_return Echo{ping.address, ping.hop_limit};
  }
  CO_ASSIGN_OR_RETURN(Hop hop, Route(ping.address, ping.interface));
  if (ping.interface && hop.interface != ping.interface) hop = {*ping.interface, ping.address};

  Datagram body(ping.size);
  std::iota(body.begin(), body.end(), 0);
  const auto token = static_cast<uint32_t>(random_());
  IcmpMessage request =
      EchoRequest(IpPrefix(ping.address, 0).Network().address, ping.address, token, body);
  request.hop_limit = ping.hop_limit;
  CO_RETURN_IF_ERROR(Send(request, hop));
  output_.Flush();

  Pending pending = {FileDescriptor(eventfd(0, EFD_CLOEXEC)), Clock::now()};
  if (!pending.answered) co_return Failed("the daemon has no file descriptor to spare");
  pings_[token] = &pending;
  co_await loop_.Readable(pending.answered.get(), ping.patience);
  pings_.erase(token);
  co_return pending.echo;
}

}  // namespace roost
