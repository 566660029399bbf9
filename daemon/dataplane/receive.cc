// The first stage. Ordinary packets take a few tests that run without a taken branch, and anything
// else goes through every check in turn.
#include "daemon/dataplane/lane.h"
#include "lib/net/checksum.h"
#include "lib/net/discovery.h"
#include "lib/net/ipv4_options.h"
#include "lib/net/transport.h"

namespace roost {
namespace {

constexpr size_t kEthernet = sizeof(EthernetHeader);

template <typename Family>
void Admit(Burst<Family>& burst, size_t& size, rte_mbuf* packet, uint8_t* ip, InterfaceId ingress) {
  burst.packets[size] = packet;
  burst.headers[size] = &HeaderAt<IpHeader<Family>>(ip);
  burst.destinations[size] = HeaderAt<IpHeader<Family>>(ip).destination;
  burst.ingress[size++] = ingress;
}

template <typename Family>
std::optional<Drop> CheckHeader(Bytes payload) {
  if (payload.size() < sizeof(IpHeader<Family>)) return Drop::kTruncated;
  if (!IsWhole<Family>(payload.data(), SIZE_MAX)) return Drop::kBadHeader;
  const auto& ip = HeaderAt<IpHeader<Family>>(payload.data());
  if (ip.header_size() > payload.size()) return Drop::kTruncated;
  if (!Family::kIsV6 && !SumsRight(Sum(payload.first(ip.header_size())))) return Drop::kBadChecksum;
  if (ip.packet_size() > payload.size()) return Drop::kTruncated;
  return std::nullopt;
}

// Solicitations and advertisements go round the rules, which must not be able to break a link.
bool IsDiscovery(Bytes packet, const Interfaces& interfaces, InterfaceId ingress) {
  const auto& ip = HeaderAt<Ipv6Header>(packet.data());
  return ip.protocol == protocol::kIcmpv6 && packet.size() > sizeof(ip) &&
         IsNeighbourDiscovery(packet[sizeof(ip)]) &&
         (IpAddress(ip.destination).IsMulticast() || interfaces.OwnerOf(ip.destination, ingress));
}

template <typename Family>
void ReceiveIp(Lane& lane, rte_mbuf* packet, InterfaceId ingress, Burst<Family>& burst) {
  const Interfaces& interfaces = lane.dataplane.interfaces;
  if (const std::optional<Drop> fault = CheckHeader<Family>(PayloadOf(packet))) {
    return lane.Discard(packet, *fault);
  }
  const auto& ip = HeaderAt<IpHeader<Family>>(PayloadOf(packet).data());
  SetPayloadSize(packet, ip.packet_size());
  if (Family::kIsV6 && IsDiscovery(PayloadOf(packet), interfaces, ingress)) {
    return lane.HandOver(Punt::kDiscovery, {packet, ingress});
  }

  const bool suspect =
      (interfaces.Suspicion(ip.source) | interfaces.Suspicion(ip.destination)) != 0;
  const Screening screening =
      suspect ? interfaces.Screen(ip.source, ip.destination, ingress) : Screening();
  const bool to_group = EthernetOf(packet).destination.IsGroup();
  if (screening.result == Screening::kDrop) {
    const bool beyond_scope = Family::kIsV6 && screening.reason == Drop::kLinkLocal && !to_group &&
                              !IpAddress(ip.destination).IsLinkLocal();
    return lane.Discard(packet, screening.reason,
                        beyond_scope ? IcmpError::kBeyondScope : IcmpError::kNone, ingress, 0);
  }
  if (to_group && screening.result == Screening::kForward)
    return lane.Discard(packet, Drop::kBroadcast);
  if constexpr (!Family::kIsV6) {
    const OptionsCheck options = CheckOptions(ip);
    if (options.result == OptionsCheck::kSourceRoute)
      return lane.Discard(packet, Drop::kSourceRoute);
    if (options.result == OptionsCheck::kMalformed) {
      return lane.Discard(packet, Drop::kBadOption, ingress, options.pointer);
    }
  }
  if (screening.result == Screening::kLocal) burst.local |= 1U << burst.size;
  Admit(burst, burst.size, packet, FrameOf(packet) + kEthernet, ingress);
}

[[gnu::noinline]] void ReceiveAnything(Lane& lane, const Port& port, rte_mbuf* packet,
                                       PerFamily<Burst>& bursts) {
  if (packet->nb_segs != 1) return lane.Discard(packet, Drop::kFrameTooLong);
  if (packet->data_len < kEthernet) return lane.Discard(packet, Drop::kBadFrame);
  EthernetHeader ethernet = EthernetOf(packet);
  // A packet socket also sees what Linux itself sends.
  if (ethernet.destination.IsGroup() ? ethernet.source == port.mac()
                                     : ethernet.destination != port.mac()) {
    return lane.Discard(packet, Drop::kOtherMac);
  }

  InterfaceId ingress = port.id();
  if (ethernet.type == ether_type::kVlan) {
    if (packet->data_len < kEthernet + sizeof(VlanTag))
      return lane.Discard(packet, Drop::kBadFrame);
    const auto tag = LoadRaw<VlanTag>(PayloadOf(packet).data());
    const std::optional<InterfaceId> vlan = lane.dataplane.interfaces.FindVlan(port.id(), tag.id());
    if (!vlan) return lane.Discard(packet, Drop::kUnknownVlan);
    ingress = *vlan;
    ethernet.type = tag.type;
    rte_pktmbuf_adj(packet, sizeof(tag));
    EthernetOf(packet) = ethernet;
  }

  if (ethernet.type == ether_type::kIpv4) return ReceiveIp(lane, packet, ingress, bursts.v4);
  if (ethernet.type == ether_type::kIpv6) return ReceiveIp(lane, packet, ingress, bursts.v6);
  if (ethernet.type == ether_type::kArp) return lane.HandOver(Punt::kDiscovery, {packet, ingress});
  lane.Discard(packet, Drop::kUnknownEtherType);
}

template <typename Family>
void LookForUnfinishedChecksums(Port& port, const Burst<Family>& burst) {
  if (burst.size != 0 && HasUnfinishedChecksum(burst.Packet(0))) {
    port.saw_unfinished_checksum.store(true, std::memory_order_relaxed);
  }
}

// Admits ordinary packets of the family, up to the first that is not one. Returns how many.
template <typename Family>
[[gnu::noinline]] size_t AdmitPlain(const Interfaces& interfaces, InterfaceId ingress,
                                    std::span<rte_mbuf* const> packets, Burst<Family>& burst) {
  constexpr uint64_t kMacBits = (uint64_t{1} << 48) - 1;
  const uint64_t own_mac = LoadRaw<uint64_t>(&interfaces.link(ingress)) & kMacBits;
  const size_t before = burst.size;
  size_t size = before;  // Apart from the burst, so that it stays in a register.
  for (rte_mbuf* const packet : packets) {
    uint8_t* const frame = FrameOf(packet);
    const size_t length = packet->pkt_len;
    const auto& ip = HeaderAt<IpHeader<Family>>(frame + kEthernet);
    // A buffer is longer than any header, so these may read beyond a short frame.
    if (HeaderAt<EthernetHeader>(frame).type != kEtherTypeOf<Family> ||
        (LoadRaw<uint64_t>(frame) & kMacBits) != own_mac || length != packet->data_len ||
        length < kEthernet || !IsPlain(ip, length - kEthernet) ||
        (interfaces.Suspicion(ip.source) | interfaces.Suspicion(ip.destination)) != 0)
        [[unlikely]] {
      break;
    }
    if (ip.packet_size() != length - kEthernet) [[unlikely]]
      SetPayloadSize(packet, ip.packet_size());
    Admit(burst, size, packet, frame + kEthernet, ingress);
  }
  burst.size = size;
  return size - before;
}

void Sort(Lane& lane, const Port& port, std::span<rte_mbuf* const> packets,
          PerFamily<Burst>& bursts) {
  while (!packets.empty()) {
    size_t taken = WithFamily(EthernetOf(packets[0]).type == ether_type::kIpv6, [&](auto family) {
      return AdmitPlain(lane.dataplane.interfaces, port.id(), packets, bursts[family]);
    });
    if (taken == 0) ReceiveAnything(lane, port, packets[taken++], bursts);
    packets = packets.subspan(taken);
  }
}

}  // namespace

void Receive(Lane& lane, Port& port, std::span<rte_mbuf* const> packets, PerFamily<Burst>& bursts) {
  const InterfaceId ingress = port.id();
  const uint8_t* frames[kBurst];
  uint64_t bytes = 0;
  for (size_t i = 0; i < packets.size(); ++i) {
    __builtin_prefetch(frames[i] = FrameOf(packets[i]), 1);
    bytes += packets[i]->pkt_len;
  }

  // A burst that starts with IPv4 is taken for IPv4 throughout, and each half of its checks hides
  // one read of its route lookups.
  if (EthernetOf(packets[0]).type == ether_type::kIpv4) {
    const fib::Lookahead<Ipv4> ahead = lane.dataplane.tables.fibs.v4.lookahead();
    uint32_t destinations[kBurst];
    for (size_t i = 0; i < packets.size(); ++i) {
      ahead.FetchIndex(destinations[i] =
                           HeaderAt<Ipv4Header>(frames[i] + kEthernet).destination.number());
    }
    Sort(lane, port, packets.first(packets.size() / 2), bursts);
    ahead.FetchLeaves({destinations, packets.size()});
    Sort(lane, port, packets.subspan(packets.size() / 2), bursts);
  } else {
    Sort(lane, port, packets, bursts);
  }
  lane.counters.ports[ingress].rx_packets.Add(packets.size());
  lane.counters.ports[ingress].rx_bytes.Add(bytes);

  if (port.kernel() && !port.saw_unfinished_checksum.load(std::memory_order_relaxed)) {
    LookForUnfinishedChecksums(port, bursts.v4);
    LookForUnfinishedChecksums(port, bursts.v6);
  }
}

}  // namespace roost
