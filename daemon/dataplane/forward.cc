// The fifth stage: next hop and rewrite.
#include <bit>

#include "daemon/dataplane/outcome.h"
#include "daemon/dataplane/stages.h"
#include "lib/net/checksum.h"

namespace roost {
namespace {

// Checks in the order of Linux, which decides what a sender is told first. Gives nothing if it has
// dropped the packet.
template <typename Family>
std::optional<Hop> CheckWay(Lane& lane, const Burst<Family>& burst, size_t i, Forwarding forwarding,
                            uint16_t mtu) {
  const IpHeader<Family>& ip = *burst.headers[i];
  const auto drop = [&](Drop reason, uint16_t parameter) {
    lane.Discard(burst.packets[i], {reason, burst.ingress[i]}, parameter);
    return std::nullopt;
  };
  if (const std::optional<Drop> reason = DropFor(forwarding)) return drop(*reason, 0);
  if (ip.hop_limit <= 1) return drop(Drop::kTtlExpired, 0);
  const Hop hop = HopOf(lane.dataplane.tables.next_hops, forwarding, ip.destination);
  const uint16_t room = lane.dataplane.interfaces.link(hop.interface).Within(mtu).mtu;
  if (ip.packet_size() > room && !ip.may_fragment()) return drop(Drop::kTooBig, room);
  return hop;
}

template <typename Family>
[[gnu::noinline]] void ForwardAnyhow(Lane& lane, Burst<Family>& burst, size_t i,
                                     Forwarding forwarding, AdjacencyId id, uint16_t mtu) {
  const std::optional<Hop> hop = CheckWay(lane, burst, i, forwarding, mtu);
  if (!hop) return;
  rte_mbuf* const packet = burst.packets[i];
  const Link link = lane.dataplane.interfaces.link(hop->interface).Within(mtu);
  DecrementHopLimit(*burst.headers[i]);
  const Adjacency adjacency = lane.dataplane.tables.next_hops.adjacency(id);
  if (adjacency.resolved()) return lane.output.SendOrFragment(packet, link, adjacency.mac);
  lane.HandOver(forwarding.kind == Forwarding::kGateway ? Punt::kForGateway : Punt::kForHost,
                {packet, burst.ingress[i], hop->interface, mtu, IcmpError::kNone, hop->address});
}

// What the usual packet needs of the interface by which it leaves: one that is untagged, with a
// resolved neighbour.
template <typename Family>
class Exit {
 public:
  Exit() = default;
  Exit(const Link& link, uint64_t adjacency)
      : source_and_type_(LoadRaw<uint64_t>(&link) << 16 >> 16 |
                         uint64_t{SwapBytes(kEtherTypeOf<Family>)} << 48),
        bits_(adjacency >> 48),
        mtu_(link.vlan == 0 && (bits_ & Adjacency::kResolved) != 0 ? link.mtu : 0) {}

  bool Serves(uint64_t adjacency) const { return adjacency >> 48 == bits_; }

  bool Fits(uint32_t size) const { return size <= mtu_; }

  // These two give false if the packet is not the usual one.
  bool Rewrite(IpHeader<Family>& ip, uint32_t size, uint64_t adjacency) const {
    if (!Fits(size)) [[unlikely]]
      return false;
    return Rewrite(ip, adjacency);
  }

  // For one that Fits.
  bool Rewrite(IpHeader<Family>& ip, uint64_t adjacency) const {
    if (ip.hop_limit <= 1) [[unlikely]]
      return false;
    DecrementHopLimit(ip);
    uint8_t* const frame = reinterpret_cast<uint8_t*>(&ip) - sizeof(EthernetHeader);
    StoreRaw(frame, adjacency);  // The next store overwrites the last two bytes.
    StoreRaw(frame + sizeof(MacAddress), source_and_type_);
    return true;
  }

 private:
  uint64_t source_and_type_ = 0;
  uint32_t bits_ = UINT32_MAX;
  uint32_t mtu_ = 0;
};

template <typename Family>
[[gnu::noinline]] void ForwardOne(Lane& lane, Burst<Family>& burst, size_t i, Forwarding forwarding,
                                  AdjacencyId id, uint16_t mtu) {
  const uint64_t adjacency = lane.dataplane.tables.next_hops.view().adjacency_bits(id);
  const Link link =
      lane.dataplane.interfaces.link(std::bit_cast<Adjacency>(adjacency).interface()).Within(mtu);
  if (Exit<Family>(link, adjacency).Rewrite(*burst.headers[i], burst.sizes[i], adjacency)) {
    lane.output.SendFrame(burst.packets[i], link);
  } else {
    ForwardAnyhow(lane, burst, i, forwarding, id, mtu);
  }
}

// Takes what the earlier stages know of the flow.
template <typename Family>
uint64_t FlowHashOf(const NextHopTable& next_hops, const Burst<Family>& burst, size_t i) {
  FlowKey<Family> parsed;
  const PacketTraits traits =
      burst.keyed ? burst.traits[i] : ParseTransport(burst.Packet(i), parsed);
  const FlowKey<Family>& key = burst.keyed ? burst.keys[i] : parsed;
  if (key.protocol == kIcmpOf<Family>) [[unlikely]] {
    if (const auto flow = AnswerToQuoted(burst.Packet(i), key, traits))
      return next_hops.HashFlow(*flow, false);
  }
  const bool is_fragment = traits.Has(PacketTraits::kFragment);
  const bool has_digest = burst.filtered && burst.inquiry.flows() != nullptr && !is_fragment;
  return has_digest ? burst.inquiry.digest(i) : next_hops.HashFlow(key, is_fragment);
}

// One path of the packet's group, and the route's MTU. Nothing if the packet has been held.
template <typename Family>
std::pair<std::optional<Forwarding>, uint16_t> PathOf(Lane& lane, const Burst<Family>& burst,
                                                      size_t i, Purpose purpose) {
  const NextHopTable& next_hops = lane.dataplane.tables.next_hops;
  const GroupId group = burst.groups[i];
  const Forwarding forwarding = next_hops.group(group);
  if (!forwarding.has_paths()) return {forwarding, UINT16_MAX};
  return {forwarding.kind == Forwarding::kBalanced && burst.pinning.pins != nullptr
              ? SteerByPin(lane, burst, i, purpose)
              : next_hops.Choose(group, FlowHashOf(next_hops, burst, i)),
          next_hops.MtuOf(group, Family::kIsV6)};
}

// Packets for several paths or under a route's MTU, for the link itself, and for nowhere.
template <typename Family>
[[gnu::noinline]] void ForwardOthers(Lane& lane, Burst<Family>& burst, uint32_t others) {
  const NextHopTable& next_hops = lane.dataplane.tables.next_hops;
  Forwarding forwardings[kBurst];
  uint16_t mtus[kBurst];
  NeighbourKey keys[kBurst];
  size_t on_link = 0;
  for (const size_t i : Bits(others)) {
    const auto [forwarding, mtu] = PathOf(lane, burst, i, Purpose::kSend);
    if (!forwarding) others ^= 1U << i;
    forwardings[i] = forwarding.value_or(Forwarding());
    mtus[i] = mtu;
    if (forwardings[i].kind == Forwarding::kOnLink)
      keys[on_link++] = NeighbourKey::Of(forwardings[i].index, burst.destinations[i]);
  }
  cuckoo::Value neighbours[kBurst];
  if (on_link != 0) next_hops.neighbours().Lookup({keys, on_link}, neighbours);

  on_link = 0;
  for (const size_t i : Bits(others)) {
    AdjacencyId id =
        forwardings[i].kind == Forwarding::kGateway ? forwardings[i].index : kNoAdjacency;
    if (forwardings[i].kind == Forwarding::kOnLink) {
      id = neighbours[on_link++];
      next_hops.MarkUsed(id);
    }
    ForwardOne(lane, burst, i, forwardings[i], id, mtus[i]);
  }
}

// Sends those of the `open` packets that go plainly to one gateway, up to the first that must
// follow them another way. Returns the packets from that one on, and adds to `others`.
template <typename Family>
[[gnu::noinline]] uint32_t ForwardUsual(Lane& lane, const Burst<Family>& burst, uint32_t open,
                                        uint32_t& others) {
  const NextHopTable::View next_hops = lane.dataplane.tables.next_hops.view();
  Exit<Family> exit;
  Output::Cursor cursor;
  while (open != 0) {
    // Mostly the whole burst is one run with one exit, for which the inner loop keeps all in
    // registers.
    size_t i = *Bits(open);
    const size_t end = i + std::countr_one(open >> i);
    uint64_t adjacency = 0;
    bool is_gateway = false;
    for (; i < end; ++i) {
      const Forwarding forwarding = next_hops.group(burst.groups[i]);
      is_gateway = forwarding.kind == Forwarding::kGateway;
      if (!is_gateway) [[unlikely]]
        break;
      adjacency = next_hops.adjacency_bits(forwarding.index);
      if (!exit.Serves(adjacency)) [[unlikely]]
        break;
      const uint32_t size = burst.sizes[i];
      if (!exit.Rewrite(*burst.headers[i], size, adjacency)) [[unlikely]]
        return open & ~FirstBits(i);
      cursor.Add(burst.packets[i], sizeof(EthernetHeader) + size);
    }
    open &= ~FirstBits(i);
    if (i == end) continue;
    if (is_gateway) {
      const Link link = lane.dataplane.interfaces.link(adjacency >> 48 & Adjacency::kInterface);
      exit = {link, adjacency};
      cursor.MoveTo(lane.output, link.port);
    } else {
      others |= 1U << i;
      open ^= 1U << i;
    }
  }
  return 0;
}

// The same for a whole burst that has one group, as behind a single uplink. Returns the packets
// that it has left.
template <typename Family>
[[gnu::noinline]] uint32_t ForwardAlike(Lane& lane, const Burst<Family>& burst) {
  GroupId differing = 0;
  for (const GroupId group : burst.groups) differing |= group ^ burst.groups[0];
  const NextHopTable::View next_hops = lane.dataplane.tables.next_hops.view();
  const Forwarding forwarding = next_hops.group(burst.groups[0]);
  if (differing != 0 || forwarding.kind != Forwarding::kGateway) return kWholeBurst;
  const uint64_t adjacency = next_hops.adjacency_bits(forwarding.index);
  const Link link = lane.dataplane.interfaces.link(adjacency >> 48 & Adjacency::kInterface);
  const Exit<Family> exit(link, adjacency);
  uint16_t largest = 0;
  uint32_t bytes = kBurst * sizeof(EthernetHeader);
  for (const uint16_t size : burst.sizes) largest = std::max(largest, size), bytes += size;
  if (!exit.Fits(largest)) return kWholeBurst;
  Output::Cursor cursor;
  cursor.MoveTo(lane.output, link.port);
#pragma GCC unroll 8
  for (size_t i = 0; i < kBurst; ++i) {
    if (!exit.Rewrite(*burst.headers[i], adjacency)) [[unlikely]] {
      for (size_t done = 0; done < i; ++done)
        cursor.Add(burst.packets[done], sizeof(EthernetHeader) + burst.sizes[done]);
      return ~FirstBits(i);
    }
  }
  cursor.AddBurst(burst.packets, bytes);
  return 0;
}

// The same for those that are pinned to a gateway of their balanced route.
template <typename Family>
[[gnu::noinline]] uint32_t ForwardPinned(Lane& lane, const Burst<Family>& burst, uint32_t open,
                                         track::Ticks now) {
  const NextHopTable& table = lane.dataplane.tables.next_hops;
  const NextHopTable::View next_hops = table.view();
  const PinSearch<Family>& search = burst.pinning;
  balance::Pin<Family>* const records = &search.table->record(0);
  Exit<Family> exit;
  Output::Cursor cursor;
  for (; open != 0; open &= open - 1) {
    const size_t i = *Bits(open);
    if (!HasBit(search.found, i)) [[unlikely]]
      break;
    balance::Pin<Family>& pin = records[search.numbers[i]];
    const AdjacencyId gateway =
        table.PinnedGateway(burst.groups[i], pin.path.load(std::memory_order_relaxed));
    if (gateway == kNoAdjacency) [[unlikely]]
      break;
    const uint64_t adjacency = next_hops.adjacency_bits(gateway);
    if (!exit.Serves(adjacency)) [[unlikely]] {
      const InterfaceId interface = adjacency >> 48 & Adjacency::kInterface;
      if (!table.link_up(interface)) break;
      const Link link = lane.dataplane.interfaces.link(interface);
      exit = {link, adjacency};
      cursor.MoveTo(lane.output, link.port);
    }
    const uint32_t size = burst.sizes[i];
    if (size > table.MtuOf(burst.groups[i], Family::kIsV6) ||
        !exit.Rewrite(*burst.headers[i], size, adjacency)) [[unlikely]]
      break;
    pin.Refresh(now);
    cursor.Add(burst.packets[i], sizeof(EthernetHeader) + size);
  }
  return open;
}

// Sends those of the `open` packets whose routes are balanced, in their order. Returns the rest.
template <typename Family>
[[gnu::noinline]] uint32_t ForwardBalanced(Lane& lane, Burst<Family>& burst, uint32_t open) {
  const NextHopTable::View next_hops = lane.dataplane.tables.next_hops.view();
  uint32_t balanced = 0;
  for (size_t i = burst.size; i-- != 0;)
    balanced += balanced + static_cast<uint32_t>(next_hops.group(burst.groups[i]).kind ==
                                                 Forwarding::kBalanced);
  balanced &= open;
  lane.expects_pins[Family::kIsV6] = 4 * static_cast<size_t>(std::popcount(balanced)) >= burst.size;
  if (balanced == 0) return open;
  if (burst.pinning.table == nullptr) {
    ForwardOthers(lane, burst, balanced);
    return open & ~balanced;
  }
  const track::Ticks now = track::TicksNow();
  for (uint32_t rest = balanced; rest != 0; rest &= rest - 1) {
    rest = ForwardPinned(lane, burst, rest, now);
    if (rest != 0) ForwardOthers(lane, burst, rest & -rest);
  }
  return open & ~balanced;
}

}  // namespace

template <typename Family>
void Forward(Lane& lane, Burst<Family>& burst) {
  for (const size_t i : Bits(burst.local & ~burst.gone)) {
    lane.HandOver(lane.dataplane.host_flows.ClassOf(burst.Packet(i)),
                  {burst.packets[i], burst.ingress[i]});
  }
  uint32_t others = 0;
  uint32_t open = FirstBits(burst.size) & ~(burst.local | burst.gone);
  if (burst.pinning.pins != nullptr) open = ForwardBalanced(lane, burst, open);
  if (open == kWholeBurst) open = ForwardAlike(lane, burst);
  for (; open != 0; open &= open - 1) {
    open = ForwardUsual(lane, burst, open, others);
    if (open != 0) ForwardOthers(lane, burst, open & -open);
  }
  if (others != 0) ForwardOthers(lane, burst, others);
}

template <typename Family>
bool DropIfHopeless(Lane& lane, Burst<Family>& burst, size_t i) {
  const auto [forwarding, mtu] = PathOf(lane, burst, i, Purpose::kForesee);
  return !CheckWay(lane, burst, i, forwarding.value_or(Forwarding()), mtu);
}

template <typename Family>
std::optional<InterfaceId> EgressOf(Lane& lane, const Burst<Family>& burst, size_t i) {
  const NextHopTable& next_hops = lane.dataplane.tables.next_hops;
  // The rules must judge the port by which it does leave, so a choice among ports is made now.
  const GroupId group = burst.groups[i];
  const bool has_ports = next_hops.group(group).kind == Forwarding::kBalanced &&
                         next_hops.paths(group).has_several_interfaces();
  const Forwarding forwarding =
      PathOf(lane, burst, i, has_ports ? Purpose::kCommit : Purpose::kForesee)
          .first.value_or(Forwarding());
  if (forwarding.kind == Forwarding::kGateway)
    return next_hops.adjacency(forwarding.index).interface();
  return forwarding.kind == Forwarding::kOnLink ? std::optional<InterfaceId>(forwarding.index)
                                                : std::nullopt;
}

template std::optional<InterfaceId> EgressOf(Lane&, const Burst<Ipv4>&, size_t);
template std::optional<InterfaceId> EgressOf(Lane&, const Burst<Ipv6>&, size_t);
template bool DropIfHopeless(Lane&, Burst<Ipv4>&, size_t);
template bool DropIfHopeless(Lane&, Burst<Ipv6>&, size_t);
template void Forward(Lane&, Burst<Ipv4>&);
template void Forward(Lane&, Burst<Ipv6>&);

}  // namespace roost
