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

}  // namespace

void Receive(Lane& lane, Port& port, std::span<rte_mbuf* const> packets, PerFamily<Burst>& bursts) {
  const Interfaces& interfaces = lane.dataplane.interfaces;
  const InterfaceId ingress = port.id();
  constexpr uint64_t kMacBits = (uint64_t{1} << 48) - 1;
  const uint64_t own_mac = LoadRaw<uint64_t>(&interfaces.link(ingress)) & kMacBits;
  for (const rte_mbuf* const packet : packets) __builtin_prefetch(FrameOf(packet), 1);

  // Kept apart from the bursts, so that they stay in registers.
  size_t v4 = 0;
  size_t v6 = 0;
  uint64_t bytes = 0;
  for (rte_mbuf* const packet : packets) {
    uint8_t* const frame = FrameOf(packet);
    uint8_t* const ip = frame + kEthernet;
    const size_t length = packet->pkt_len;
    bytes += length;
    // A buffer is longer than any header, so these may read beyond a short frame.
    if ((LoadRaw<uint64_t>(frame) & kMacBits) == own_mac && length == packet->data_len &&
        length >= kEthernet) [[likely]] {
      const auto admit = [&]<typename Family>(Burst<Family>& burst, size_t& size) {
        const auto& header = HeaderAt<IpHeader<Family>>(ip);
        if (HeaderAt<EthernetHeader>(frame).type != kEtherTypeOf<Family> ||
            !IsPlain(header, length - kEthernet) ||
            (interfaces.Suspicion(header.source) | interfaces.Suspicion(header.destination)) != 0) {
          return false;
        }
        if (header.packet_size() != length - kEthernet) [[unlikely]]
          SetPayloadSize(packet, header.packet_size());
        Admit(burst, size, packet, ip, ingress);
        return true;
      };
      if (admit(bursts.v4, v4) || admit(bursts.v6, v6)) [[likely]]
        continue;
    }
    bursts.v4.size = v4;
    bursts.v6.size = v6;
    ReceiveAnything(lane, port, packet, bursts);
    v4 = bursts.v4.size;
    v6 = bursts.v6.size;
  }
  bursts.v4.size = v4;
  bursts.v6.size = v6;
  lane.counters.ports[ingress].rx_packets.Add(packets.size());
  lane.counters.ports[ingress].rx_bytes.Add(bytes);

  if (port.kernel() && !port.saw_unfinished_checksum.load(std::memory_order_relaxed)) {
    LookForUnfinishedChecksums(port, bursts.v4);
    LookForUnfinishedChecksums(port, bursts.v6);
  }
}

}  // namespace roost
