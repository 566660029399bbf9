// Takes frames from a port, checks their Ethernet headers, and sorts them by
// family.
#include "daemon/worker/context.h"
#include "lib/net/link_control.h"

namespace roost {
namespace {

constexpr size_t kEthernet = sizeof(EthernetHeader);

template <typename Family>
void Admit(Burst<Family>& burst, size_t i, rte_mbuf* packet, uint8_t* frame, size_t length) {
  burst.packets[i] = packet;
  burst.headers[i] = &HeaderAt<IpHeader<Family>>(frame + kEthernet);
  burst.sizes[i] = length - kEthernet;
}

[[gnu::noinline]] void SortAnything(WorkerContext& context, const InterfaceTable& interfaces,
                                    const Port& port, rte_mbuf* packet, Batch& batch) {
  InterfaceId ingress = port.id();
  const auto drop = [&](Drop reason) { context.Discard(packet, {reason, ingress}); };
  // A card may spread a frame over several buffers, though one would hold it.
  if (rte_pktmbuf_linearize(packet) != 0) return drop(Drop::kFrameTooLong);
  if (packet->data_len < kEthernet) return drop(Drop::kBadFrame);
  EthernetHeader ethernet = EthernetOf(packet);
  // A packet socket also sees what Linux itself sends.
  if (ethernet.destination.IsGroup() ? ethernet.source == port.mac()
                                     : ethernet.destination != port.mac()) {
    return drop(Drop::kOtherMac);
  }

  if (ethernet.type == ether_type::kVlan) {
    if (packet->data_len < kEthernet + sizeof(VlanTag)) return drop(Drop::kBadFrame);
    const auto tag = LoadRaw<VlanTag>(PayloadOf(packet).data());
    const std::optional<InterfaceId> vlan = interfaces.FindVlan(port.id(), tag.id());
    if (!vlan) return drop(Drop::kUnknownVlan);
    ingress = *vlan;
    ethernet.type = tag.type;
    if (rte_pktmbuf_adj(packet, sizeof(tag)) == nullptr) return drop(Drop::kBadFrame);
    EthernetOf(packet) = ethernet;
  }

  if (ethernet.type == ether_type::kArp)
    return context.HandOver(Punt::kDiscovery, {packet, ingress});
  if (ethernet.type != ether_type::kIpv4 && ethernet.type != ether_type::kIpv6) {
    if (IsLinkControl(ethernet) && !interfaces[ingress].host.empty())
      return context.HandOver(Punt::kLink, {packet, ingress});
    return drop(Drop::kUnknownEtherType);
  }
  WithFamily(ethernet.type == ether_type::kIpv6, [&](auto family) {
    auto& burst = batch[family];
    burst.to_group |= static_cast<uint32_t>(ethernet.destination.IsGroup()) << burst.size;
    burst.ingress[burst.size] = ingress;
    Admit(burst, burst.size++, packet, FrameOf(packet), packet->data_len);
  });
}

// Admits untagged frames of the family for the port itself, up to the first other. Returns how
// many, and counts their bytes.
template <typename Family>
[[gnu::noinline]] size_t SortUsual(const Port& port, std::span<rte_mbuf* const> packets,
                                   Burst<Family>& burst, Counter& received) {
  const uint64_t own_mac = uint64_t{LoadRaw<uint16_t>(&port.mac().bytes[4])} << 48 |
                           uint64_t{LoadRaw<uint32_t>(&port.mac())} << 16;
  const size_t before = burst.size;
  size_t size = before;  // Apart from the burst, so that it stays in a register.
  uint64_t bytes = 0;
#pragma GCC unroll 4
  for (rte_mbuf* const packet : packets) {
    uint8_t* const frame = FrameOf(packet);
    const uint32_t length = packet->data_len;
    // A buffer is longer than any header, so these may read beyond a short frame.
    if (HeaderAt<EthernetHeader>(frame).type != kEtherTypeOf<Family> ||
        LoadRaw<uint64_t>(frame) << 16 != own_mac || length != packet->pkt_len ||
        length < kEthernet) [[unlikely]] {
      break;
    }
    Admit(burst, size++, packet, frame, length);
    bytes += length;
  }
  received.Add(bytes);
  if (before == 0) {
    std::ranges::fill(burst.ingress, port.id());  // All of them take fewer stores than some.
  } else {
    std::fill(burst.ingress + before, burst.ingress + size, port.id());
  }
  burst.size = size;
  return size - before;
}

// Leaves those that are the bond's, whose bytes Sort counts. LACP is the member's own.
[[gnu::noinline]] size_t Collect(WorkerContext& context, const Port& member,
                                 std::span<rte_mbuf*> packets) {
  const Port& bond = member.upper();
  const bool collects = HasBit(bond.collecting.load(std::memory_order_relaxed), member.id());
  size_t kept = 0;
  for (rte_mbuf* const packet : packets) {
    const bool is_lacp =
        packet->data_len >= kEthernet && EthernetOf(packet).type == ether_type::kSlowProtocols;
    if (collects && !is_lacp) {
      packets[kept++] = packet;
      continue;
    }
    context.counters.ports[member.id()].rx_bytes.Add(packet->pkt_len);
    if (is_lacp) {
      context.HandOver(Punt::kLink, {packet, member.id()});
    } else {
      context.Discard(packet, {Drop::kBondStandby, member.id()});
    }
  }
  context.dataplane.captures.Offer(bond.id(), false, packets.first(kept));
  return kept;
}

}  // namespace

size_t Receive(WorkerContext& context, const Port& port, uint16_t queue, rte_mbuf** packets) {
  if (!port.polled.load(std::memory_order_acquire)) return 0;  // Pairs with its stores.
  const size_t count = port.Receive(queue, {packets, kBurst});
  if (count == 0) return 0;
  if (!port.copies()) {
#pragma GCC unroll 4
    for (size_t i = 0; i < count; ++i) Prefetch(FrameOf(packets[i]));
  }
  context.counters.ports[port.id()].rx_packets.Add(count);
  context.sampler.Offer(port.id(), {packets, count});
  context.dataplane.captures.Offer(port.id(), false, {packets, count});
  return port.bond() == nullptr ? count : Collect(context, port, {packets, count});
}

void Readmit(const Held& held, Batch& batch) {
  rte_mbuf* const packet = held.packet;
  WithFamily(EthernetOf(packet).type == ether_type::kIpv6, [&](auto family) {
    auto& burst = batch[family];
    burst.to_group |= static_cast<uint32_t>(EthernetOf(packet).destination.IsGroup()) << burst.size;
    burst.resumed |= 1U << burst.size;
    burst.from_host |= static_cast<uint32_t>((held.outcomes & kFromHost) != 0) << burst.size;
    burst.histories[burst.size] = held;
    burst.ingress[burst.size] = held.ingress;
    Admit(burst, burst.size++, packet, FrameOf(packet), packet->data_len);
  });
}

void Sort(WorkerContext& context, const InterfaceTable& interfaces, const Port& port,
          std::span<rte_mbuf* const> packets, Batch& batch) {
  Counter& received = context.counters.ports[port.id()].rx_bytes;
  while (!packets.empty()) {
    size_t taken = WithFamily(EthernetOf(packets[0]).type == ether_type::kIpv6, [&](auto family) {
      return SortUsual(port.upper(), packets, batch[family], received);
    });
    if (taken == 0) {
      received.Add(packets[0]->pkt_len);
      SortAnything(context, interfaces, port.upper(), packets[taken++], batch);
    }
    packets = packets.subspan(taken);
  }
}

}  // namespace roost
