#include "daemon/dataplane/output.h"

#include "lib/net/fragment.h"
#include "lib/net/frame.h"

namespace roost {
namespace {

// Mixed anew, so that the choice of a member does not follow that of a path.
uint64_t HashFrame(const NextHopTable& hashes, Bytes frame) {
  const FrameView view = FrameView::Of(frame).value_or(FrameView());
  return WithFamily(view.type == ether_type::kIpv6, [&]<typename Family>(Family) {
    FlowKey<Family> key;
    const std::optional<PacketTraits> traits = view.Parse(key);
    return traits ? Mix(hashes.HashFlow(key, traits->Has(PacketTraits::kFragment))) : 0;
  });
}

}  // namespace

Output::Output(Dataplane& dataplane, size_t thread)
    : dataplane_(dataplane),
      counters_(dataplane.counters[thread]),
      queues_(dataplane.ports.size()) {
  for (const auto& port : dataplane.ports) {
    for (uint16_t queue = port->queues(); queue-- > 0;) {
      if (port->OwnerOf(queue) == thread) queues_[port->id()].own = queue;
    }
    if (port->queues() != 0 && port->OwnerOf(0) == thread) drained_.push_back(port->id());
  }
}

bool Output::Tag(rte_mbuf* packet, const Link& link) {
  EthernetHeader ethernet = EthernetOf(packet);
  if (rte_pktmbuf_prepend(packet, sizeof(VlanTag)) == nullptr) {
    DropAll({&packet, 1}, Drop::kNoBuffer, link.port);
    return false;
  }
  ethernet.type = ether_type::kVlan;
  EthernetOf(packet) = ethernet;
  HeaderAt<VlanTag>(FrameOf(packet) + sizeof(ethernet)).control = link.vlan;
  return true;
}

rte_mbuf* Output::NewFrame(uint16_t type, size_t size) {
  rte_mbuf* const packet = rte_pktmbuf_alloc(dataplane_.pool->get());
  counters_.originated.Add();
  if (packet == nullptr) {
    counters_.CountDrop(Drop::kNoBuffer);
    return nullptr;
  }
  SetPayloadSize(packet, size);
  EthernetOf(packet) = {};
  EthernetOf(packet).type = type;
  return packet;
}

void Output::SendOrFragment(rte_mbuf* packet, const Link& link, const MacAddress& to) {
  if (PayloadOf(packet).size() <= link.mtu) {
    Send(packet, link, to);
    return;
  }
  // The MTU has fallen since the packet was checked.
  const Bytes payload = PayloadOf(packet);
  if (IsV6(payload) || !HeaderAt<Ipv4Header>(payload.data()).may_fragment())
    return DropAll({&packet, 1}, Drop::kTooBig, link.port);
  // A fragment is filled after its room is given, so each is sent one step late.
  rte_mbuf* previous = nullptr;
  const auto send_previous = [&] {
    if (previous != nullptr) Send(std::exchange(previous, nullptr), link, to);
  };
  Fragment(PayloadOf(packet), link.mtu, 0, [&](size_t size) {
    send_previous();
    previous = NewFrame(ether_type::kIpv4, size);
    return previous == nullptr ? nullptr : FrameOf(previous) + sizeof(EthernetHeader);
  });
  send_previous();
  counters_.fragmented.Add();
  rte_pktmbuf_free(packet);
}

void Output::DropAll(std::span<rte_mbuf*> packets, Drop reason, PortId port) {
  for (const rte_mbuf* const packet : packets)
    dataplane_.captures.OfferDropped(packet, {reason, port, true});
  counters_.CountDrop(reason, packets.size());
  rte_pktmbuf_free_bulk(packets.data(), packets.size());
}

void Output::Flush(PortId port) {
  Queue& queue = queues_[port];
  const std::span packets(queue.packets.data(), std::exchange(queue.size, 0));
  const uint64_t bytes = std::exchange(queue.bytes, 0);
  if (queue.own) [[likely]] {
    Transmit(port, packets, bytes);
  } else if (dataplane_.ports[port]->config().is_bond()) {
    Distribute(*dataplane_.ports[port], packets);
  } else {
    DropAll(packets.subspan(dataplane_.ports[port]->hand_off().Push(packets)), Drop::kTxFull, port);
  }
}

void Output::Distribute(const Port& bond, std::span<rte_mbuf*> packets) {
  std::array<PortId, kMostPorts> members;
  uint64_t count = 0;
  for (const size_t member : Bits(bond.distributing.load(std::memory_order_relaxed)))
    members[count++] = member;
  if (count == 0) return DropAll(packets, Drop::kLinkDown, bond.id());
  dataplane_.captures.Offer(bond.id(), true, packets);
  for (rte_mbuf* const packet : packets) {
    const uint64_t hash =
        count == 1 ? 0 : HashFrame(dataplane_.tables.next_hops, FrameBytes(packet));
    SendFrame(packet, {.port = members[(hash >> 32) * count >> 32]});
  }
}

void Output::Transmit(PortId port, std::span<rte_mbuf*> packets, uint64_t bytes) {
  if (!dataplane_.tables.next_hops.link_up(port)) [[unlikely]] {
    DropAll(packets, Drop::kLinkDown, port);
    return;
  }
  dataplane_.captures.Offer(port, true, packets);
  const size_t sent = dataplane_.ports[port]->Transmit(*queues_[port].own, packets);
  if (sent < packets.size()) [[unlikely]] {
    for (const rte_mbuf* const packet : packets.subspan(sent)) bytes -= packet->pkt_len;
    DropAll(packets.subspan(sent), Drop::kTxFull, port);
  }
  counters_.ports[port].tx_packets.Add(sent);
  counters_.ports[port].tx_bytes.Add(bytes);
}

size_t Output::SendHandedOff() {
  size_t total = 0;
  for (const PortId port : drained_) {
    Ring<rte_mbuf*>& ring = dataplane_.ports[port]->hand_off();
    if (ring.empty()) continue;
    std::array<rte_mbuf*, 2 * kBurst> packets;
    const size_t count = ring.Pop(packets);
    uint64_t bytes = 0;
    for (size_t i = 0; i < count; ++i) bytes += packets[i]->pkt_len;
    if (count != 0) Transmit(port, std::span(packets).first(count), bytes);
    total += count;
  }
  return total;
}

}  // namespace roost
