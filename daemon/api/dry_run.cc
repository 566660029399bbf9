#include "daemon/api/dry_run.h"

#include "lib/net/checksum.h"

namespace roost::api {

Datagram BuildPacket(const PacketFields& fields) {
  const FlowTuple& tuple = fields.tuple;
  constexpr size_t kLongestHeaders = 80;
  Datagram packet(std::max<size_t>(fields.length, kLongestHeaders));
  size_t transport = 0;
  if (tuple.is_v6()) {
    auto& ip = HeaderAt<Ipv6Header>(packet.data());
    ip = {6U << 28 | uint32_t{fields.dscp} << 22,
          std::max<size_t>(fields.length, sizeof(ip)) - sizeof(ip),
          fields.is_fragment ? protocol::kFragment : tuple.protocol,
          fields.hop_limit,
          tuple.source.As<Ipv6>(),
          tuple.destination.As<Ipv6>()};
    transport = sizeof(ip);
    if (fields.is_fragment) {
      HeaderAt<Ipv6FragmentHeader>(&packet[transport]) = {tuple.protocol, 0,
                                                          Ipv6FragmentHeader::kMoreFragments, 0};
      transport += sizeof(Ipv6FragmentHeader);
    }
  } else {
    auto& ip = HeaderAt<Ipv4Header>(packet.data());
    ip = {Ipv4Header::kPlain,
          static_cast<uint8_t>(fields.dscp << 2),
          fields.length,
          0,
          fields.is_fragment ? Ipv4Header::kMoreFragments : 0,
          fields.hop_limit,
          tuple.protocol,
          0,
          tuple.source.As<Ipv4>(),
          tuple.destination.As<Ipv4>()};
    UpdateChecksum(ip);
    transport = sizeof(ip);
  }
  if (HasPorts(tuple.protocol)) {
    HeaderAt<Big<uint16_t>>(&packet[transport]) = tuple.source_port;
    HeaderAt<Big<uint16_t>>(&packet[transport + 2]) = tuple.destination_port;
    packet[transport + transport_internal::kTcpFlagsOffset] = fields.tcp_flags;
  } else if (tuple.protocol == (tuple.is_v6() ? protocol::kIcmpv6 : protocol::kIcmp)) {
    HeaderAt<IcmpHeader>(&packet[transport]) = fields.icmp;
  }
  packet.resize(fields.length);
  return packet;
}

InterfaceId PortToward(const Dataplane& dataplane, const IpAddress& address) {
  const NextHopTable& next_hops = dataplane.tables.next_hops;
  return WithFamily(address.is_v6(), [&]<typename Family>(Family family) -> InterfaceId {
    const GroupId group = dataplane.tables.fibs[family].Lookup(address.As(family));
    const Forwarding forwarding =
        next_hops.Choose(group, next_hops.HashFlow(FlowKey<Family>{{}, address.As(family)}, true));
    return DropFor(forwarding) ? kNoPort : next_hops.InterfaceOf(forwarding);
  });
}

}  // namespace roost::api
