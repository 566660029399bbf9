// The third stage: route, next hop and rewrite.
#include <bit>

#include "daemon/dataplane/lane.h"
#include "daemon/dataplane/outcome.h"
#include "lib/net/checksum.h"

namespace roost {
namespace {

// Checks in the order of Linux, which decides what a sender is told first.
template <typename Family>
[[gnu::noinline]] void ForwardAnyhow(Lane& lane, Burst<Family>& burst, size_t i,
                                     Forwarding forwarding, AdjacencyId id) {
  const NextHopTable& next_hops = lane.dataplane.tables.next_hops;
  rte_mbuf* const packet = burst.packets[i];
  IpHeader<Family>& ip = *burst.headers[i];
  const InterfaceId ingress = burst.ingress[i];
  if (const std::optional<Drop> reason = DropFor(forwarding))
    return lane.Discard(packet, *reason, ingress);
  if (ip.hop_limit <= 1) return lane.Discard(packet, Drop::kTtlExpired, ingress);

  const Hop hop = HopOf(next_hops, forwarding, ip.destination);
  const Link& link = lane.dataplane.interfaces.link(hop.interface);
  if (ip.packet_size() > link.mtu && !ip.may_fragment()) {
    return lane.Discard(packet, Drop::kTooBig, ingress, link.mtu);
  }
  DecrementHopLimit(ip);
  const Adjacency adjacency = next_hops.adjacency(id);
  if (adjacency.resolved()) return lane.output.SendOrFragment(packet, link, adjacency.mac);
  lane.HandOver(forwarding.kind == Forwarding::kGateway ? Punt::kForGateway : Punt::kForHost,
                {packet, ingress, hop.interface, 0, IcmpError::kNone, hop.address});
}

// Rewrites the ordinary packet, which is untagged and has a resolved neighbour.
template <typename Family>
[[gnu::always_inline]] inline bool RewritePlain(IpHeader<Family>& ip, uint64_t adjacency,
                                                const Link& link) {
  if (!std::bit_cast<Adjacency>(adjacency).resolved() || ip.hop_limit <= 1 ||
      ip.packet_size() > link.mtu || link.vlan != 0) [[unlikely]] {
    return false;
  }
  const auto source = LoadRaw<uint64_t>(&link);
  DecrementHopLimit(ip);
  // Each word spills two bytes, which the next store overwrites.
  uint8_t* const frame = reinterpret_cast<uint8_t*>(&ip) - sizeof(EthernetHeader);
  StoreRaw(frame, adjacency);
  StoreRaw(frame + sizeof(MacAddress), source);
  HeaderAt<EthernetHeader>(frame).type = kEtherTypeOf<Family>;
  return true;
}

// Queues those of the `open` packets that go plainly to one gateway, up to the first that must
// follow them another way. Returns the packets from that one on, and adds to `others`.
template <typename Family>
[[gnu::noinline]] uint32_t ForwardPlain(Lane& lane, const Burst<Family>& burst,
                                        const GroupId* groups, uint32_t open, uint32_t& others) {
  const NextHopTable::View next_hops = lane.dataplane.tables.next_hops.view();
  const Interfaces& interfaces = lane.dataplane.interfaces;
  rte_mbuf* packets[kBurst];
  PortId ports[kBurst];
  size_t count = 0;
  for (; open != 0; open &= open - 1) {
    const size_t i = static_cast<uint32_t>(std::countr_zero(open));
    const Forwarding forwarding = next_hops.group(groups[i]);
    if (forwarding.kind != Forwarding::kGateway) [[unlikely]] {
      others |= open & -open;
      continue;
    }
    const auto adjacency = std::bit_cast<uint64_t>(next_hops.adjacency(forwarding.index));
    const Link& link = interfaces.link(std::bit_cast<Adjacency>(adjacency).interface());
    ports[count] = link.port;
    if (!RewritePlain<Family>(*burst.headers[i], adjacency, link)) [[unlikely]]
      break;
    packets[count++] = burst.packets[i];
  }
  lane.output.Enqueue({packets, count}, ports);
  return open;
}

// Packets for several paths, for the link itself, and for nowhere.
template <typename Family>
[[gnu::noinline]] void ForwardOthers(Lane& lane, Burst<Family>& burst, uint32_t others,
                                     const GroupId* groups) {
  const NextHopTable& next_hops = lane.dataplane.tables.next_hops;
  Forwarding forwardings[kBurst];
  NeighbourKey keys[kBurst];
  size_t on_link = 0;
  for (uint32_t rest = others; rest != 0; rest &= rest - 1) {
    const int i = std::countr_zero(rest);
    forwardings[i] = ForwardingFor<Family>(next_hops, groups[i], burst.Packet(i));
    if (forwardings[i].kind != Forwarding::kOnLink) continue;
    keys[on_link++] = NeighbourKey::Of(forwardings[i].index, burst.destinations[i]);
  }
  cuckoo::Value neighbours[kBurst];
  if (on_link != 0) next_hops.neighbours().Lookup({keys, on_link}, neighbours);

  on_link = 0;
  for (uint32_t rest = others; rest != 0; rest &= rest - 1) {
    const int i = std::countr_zero(rest);
    AdjacencyId id =
        forwardings[i].kind == Forwarding::kGateway ? forwardings[i].index : kNoAdjacency;
    if (forwardings[i].kind == Forwarding::kOnLink) {
      id = neighbours[on_link++];
      next_hops.MarkUsed(id);
    }
    const Adjacency adjacency = next_hops.adjacency(id);
    const Link& link = lane.dataplane.interfaces.link(adjacency.interface());
    if (RewritePlain<Family>(*burst.headers[i], std::bit_cast<uint64_t>(adjacency), link)) {
      lane.output.SendFrame(burst.packets[i], link);
    } else {
      ForwardAnyhow(lane, burst, i, forwardings[i], id);
    }
  }
}

}  // namespace

template <typename Family>
void Forward(Lane& lane, Burst<Family>& burst) {
  GroupId groups[kBurst];
  lane.dataplane.tables.fibs[Family{}].Lookup({burst.destinations, burst.size}, groups);
  for (uint32_t rest = burst.steered; rest != 0; rest &= rest - 1) {
    groups[std::countr_zero(rest)] = burst.steered_groups[std::countr_zero(rest)];
  }
  for (uint32_t rest = burst.local & ~burst.gone; rest != 0; rest &= rest - 1) {
    const int i = std::countr_zero(rest);
    lane.HandOver(Punt::kLocal, {burst.packets[i], burst.ingress[i]});
  }

  const uint32_t all = (uint64_t{1} << burst.size) - 1;
  uint32_t others = 0;
  for (uint32_t open = all & ~(burst.local | burst.gone); open != 0; open &= open - 1) {
    open = ForwardPlain(lane, burst, groups, open, others);
    if (open != 0) ForwardOthers(lane, burst, open & -open, groups);
  }
  if (others != 0) ForwardOthers(lane, burst, others, groups);
}

template void Forward(Lane&, Burst<Ipv4>&);
template void Forward(Lane&, Burst<Ipv6>&);

}  // namespace roost
