// From a route to a neighbour or a drop. The usual packet has one gateway, which is resolved, and
// fits its link. The others leave by masks.
#include "daemon/worker/stages.h"
#include "lib/base/column_vectors.h"
#include "lib/net/icmp.h"

namespace roost {
namespace {

constexpr int kAdjacencyBitsAt = 8 * offsetof(Adjacency, bits);

// Takes what the earlier stages know of the flow. Fragments hash by their addresses alone, unless
// the later ones can follow the first.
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
  const bool by_addresses = traits.Has(PacketTraits::kFragment) &&
                            !HasBit(burst.first_fragments, i) &&
                            !(burst.tracked && burst.FirstOf(i) != nullptr);
  const bool has_digest = burst.filtered && burst.policy.flows() != nullptr && !by_addresses;
  return has_digest ? burst.policy.digest(i) : next_hops.HashFlow(key, by_addresses);
}

template <typename Family>
PinPath PinOf(const Burst<Family>& burst, size_t i) {
  if (HasBit(burst.examined, i)) return burst.tracking.pin(i);
  const track::FirstFragment* const first = burst.FirstOf(i);
  return first != nullptr ? first->path : 0;
}

template <typename Family>
Forwarding PathOf(const Dataplane& dataplane, Burst<Family>& burst, size_t i) {
  const NextHopTable& next_hops = dataplane.tables.next_hops;
  const Paths& paths = next_hops.paths(burst.groups[i]);
  const bool balanced = HasBit(burst.balanced, i);
  const WeightedPath* path =
      balanced ? balance::PinnedPath(next_hops, paths, PinOf(burst, i)) : nullptr;
  if (path == nullptr) {
    burst.unpinned |= burst.balanced & 1U << i;
    path = burst.chooses && CanPin(burst, i)
               ? ChoosePath(dataplane, burst, i)
               : next_hops.Choose(paths, FlowHashOf(next_hops, burst, i));
  }
  burst.paths[i] = path != nullptr ? path->pin : 0;
  return NextHopTable::Through(path);
}

// Resolves those that are pinned to a gateway that answers, and fit their route. Returns the rest.
template <typename Family>
[[gnu::noinline]] uint32_t ResolvePinned(const NextHopTable& table, Burst<Family>& burst,
                                         uint32_t chosen) {
  const NextHopTable::View next_hops = table.view();
  uint32_t left = 0;
  for (const size_t i : Bits(chosen)) {
    const PinPath pin = burst.paths[i] = burst.tracking.pin(i);
    const AdjacencyId gateway = table.PinnedGateway(burst.groups[i], pin);
    const uint64_t adjacency = burst.adjacencies[i] = next_hops.adjacency_bits(gateway);
    const uint32_t bits = adjacency >> kAdjacencyBitsAt;
    if ((bits & Adjacency::kResolved) == 0 || !table.link_up(bits & Adjacency::kInterface) ||
        burst.sizes[i] > table.MtuOf(burst.groups[i], Family::kIsV6)) [[unlikely]] {
      left |= 1U << i;
    }
    burst.forwardings[i] = {Forwarding::kGateway, gateway};
  }
  return left;
}

// For those whose forwarding names no paths.
template <typename Family>
void FindNeighbours(const NextHopTable& next_hops, Burst<Family>& burst, uint32_t chosen) {
  NeighbourKey keys[kBurst];
  size_t count = 0;
  for (const size_t i : Bits(chosen)) {
    const Forwarding forwarding = burst.forwardings[i];
    burst.adjacencies[i] = next_hops.view().adjacency_bits(
        forwarding.kind == Forwarding::kGateway ? forwarding.index : kNoAdjacency);
    if (forwarding.kind != Forwarding::kOnLink) continue;
    burst.on_link |= 1U << i;
    keys[count++] = NeighbourKey::Of(forwarding.index, burst.destinations[i]);
  }
  if (count == 0) return;
  cuckoo::Value found[kBurst];
  next_hops.neighbours().Lookup({keys, count}, found);
  count = 0;
  for (const size_t i : Bits(chosen & burst.on_link)) {
    const AdjacencyId id = burst.neighbours[i] = found[count++];
    burst.adjacencies[i] = id != kNoAdjacency
                               ? next_hops.view().adjacency_bits(id)
                               : uint64_t{burst.forwardings[i].index} << kAdjacencyBitsAt;
  }
}

// In the order of Linux, which decides what a sender is told first.
template <typename Family>
[[gnu::noinline]] void CheckNextHop(const Dataplane& dataplane, Burst<Family>& burst, size_t i) {
  if (const std::optional<Drop> reason = DropFor(burst.forwardings[i]))
    return burst.MarkDropped(i, *reason);
  if (HasBit(burst.expiring, i)) return burst.MarkDropped(i, Drop::kTtlExpired);
  const uint16_t mtu = burst.mtus[i] = MtuOf(dataplane, burst, i);
  if (burst.sizes[i] > mtu) {
    if (!burst.headers[i]->may_fragment())
      return burst.MarkDropped(i, Drop::kTooBig, IcmpError::kTooBig, mtu);
    burst.oversize |= 1U << i;
  }
  if (!burst.adjacency(i).resolved()) burst.unresolved |= 1U << i;
}

// Gives those that exceed their route's MTU.
template <typename Family>
[[gnu::noinline]] uint32_t ResolveIndirect(const Dataplane& dataplane, Burst<Family>& burst,
                                           uint32_t chosen) {
  const NextHopTable& next_hops = dataplane.tables.next_hops;
  uint32_t with_paths = 0;
  if (const uint32_t pinned = chosen & burst.balanced & burst.examined; pinned != 0) {
    with_paths = ResolvePinned(next_hops, burst, pinned);
    chosen = (chosen & ~pinned) | with_paths;
  }
  uint32_t too_long = 0;
  for (const size_t i : Bits(chosen)) {
    if (!HasBit(with_paths, i) && !burst.forwardings[i].has_paths()) continue;
    burst.forwardings[i] = PathOf(dataplane, burst, i);
    if (burst.sizes[i] > next_hops.MtuOf(burst.groups[i], Family::kIsV6)) too_long |= 1U << i;
  }
  if (chosen != 0) FindNeighbours(next_hops, burst, chosen);
  return too_long;
}

// Those whose neighbour is not resolved, or that exceed their link's MTU.
template <typename Family>
uint32_t Unfit(const Interfaces& interfaces, Burst<Family>& burst) {
  const auto room = [&](uint64_t adjacency) -> uint16_t {
    const uint32_t bits = adjacency >> kAdjacencyBitsAt;
    return (bits & Adjacency::kResolved) != 0 ? interfaces.mtu(bits & Adjacency::kInterface) : 0;
  };
  burst.has_one_egress = burst.size == kBurst &&
                         ((burst.has_one_route && burst.indirect == 0) ||
                          AreAlike(burst.adjacencies, UINT64_MAX << kAdjacencyBitsAt)) &&
                         AreAtMost(burst.sizes, room(burst.adjacencies[0]));
  if (burst.has_one_egress) return 0;
  uint32_t unfit = 0;
  for (size_t i = burst.size; i-- != 0;)
    unfit += unfit + static_cast<uint32_t>(burst.sizes[i] > room(burst.adjacencies[i]));
  return unfit;
}

template <typename Family>
[[gnu::noinline]] void SortIndirect(Burst<Family>& burst) {
  uint32_t indirect = 0;
  uint32_t balanced = 0;
  for (size_t i = burst.size; i-- != 0;) {
    const Forwarding::Kind kind = burst.forwardings[i].kind;
    indirect += indirect + static_cast<uint32_t>(kind != Forwarding::kGateway);
    balanced += balanced + static_cast<uint32_t>(kind == Forwarding::kBalanced);
  }
  burst.indirect = indirect & ~(burst.unsound | burst.local);
  // A route may have become balanced since the snapshot was made.
  burst.balanced = burst.snapshot->balances ? balanced & burst.indirect : 0;
}

// Its frame is addressed already.
template <typename Family>
[[gnu::noinline]] void KeepHostsRoutes(Burst<Family>& burst) {
  for (const size_t i : Bits(burst.from_host)) {
    if ((burst.histories[i].outcomes & kRoutedByHost) == 0) continue;
    const auto bits = static_cast<uint16_t>(burst.ingress[i] | Adjacency::kResolved);
    burst.adjacencies[i] =
        std::bit_cast<uint64_t>(Adjacency{EthernetOf(burst.packets[i]).destination, bits});
    burst.forwardings[i] = {Forwarding::kGateway, kNoAdjacency};
    burst.groups[i] = kNoRoute;
    burst.indirect &= ~(1U << i);
    burst.balanced &= ~(1U << i);
    burst.has_one_route = false;
  }
}

}  // namespace

// Whatever a forwarding's index stands for, it lies within the adjacencies.
template <typename Family>
void FinishRoutes(const Dataplane& dataplane, Burst<Family>& burst) {
  Fib<Family>::Finish(burst.Destinations(), burst.routes, burst.groups);
  const NextHopTable::View next_hops = dataplane.tables.next_hops.view();
  const size_t count = burst.size;
  uint32_t kinds = 0;
  const auto read = [&](size_t i) {
    const Forwarding forwarding = burst.forwardings[i] = next_hops.group(burst.groups[i]);
    burst.adjacencies[i] = next_hops.adjacency_bits(forwarding.index);
    kinds |= std::bit_cast<uint32_t>(forwarding) ^ Forwarding::kGateway;
  };
  burst.has_one_route = count == kBurst && AreAlike(burst.groups, GroupId{UINT16_MAX});
  if (burst.has_one_route) {
    read(0);
    Fill(burst.forwardings, std::bit_cast<uint32_t>(burst.forwardings[0]));
    Fill(burst.adjacencies, burst.adjacencies[0]);
  } else {
#pragma GCC unroll 4
    for (size_t i = 0; i < count; ++i) read(i);
  }
  burst.indirect = burst.balanced = 0;
  if (std::bit_cast<Forwarding>(kinds).kind != 0) SortIndirect(burst);
  if (burst.from_host != 0) KeepHostsRoutes(burst);
}

template <typename Family>
void Resolve(const Dataplane& dataplane, Burst<Family>& burst) {
  burst.dropped = burst.unsound;
  burst.unpinned = burst.on_link = burst.unresolved = burst.oversize = 0;
  uint32_t suspect = burst.expiring;
  if (burst.indirect != 0) suspect |= ResolveIndirect(dataplane, burst, burst.indirect);
  suspect |= Unfit(dataplane.interfaces, burst);
  for (const size_t i : Bits(suspect & ~(burst.unsound | burst.local)))
    CheckNextHop(dataplane, burst, i);
}

template <typename Family>
void Redirect(const Dataplane& dataplane, Burst<Family>& burst, size_t i, Forwarding forwarding) {
  for (uint32_t* const mask : {&burst.dropped, &burst.on_link, &burst.unresolved, &burst.oversize})
    *mask &= ~(1U << i);
  burst.has_one_egress = false;
  burst.forwardings[i] = forwarding;
  FindNeighbours(dataplane.tables.next_hops, burst, 1U << i);
  CheckNextHop(dataplane, burst, i);
}

// While pins find no room, and for a while after, a flow that has none may be running on the path
// of its hash, and must stay there.
template <typename Family>
const WeightedPath* ChoosePath(const Dataplane& dataplane, const Burst<Family>& burst, size_t i) {
  const NextHopTable& next_hops = dataplane.tables.next_hops;
  const Paths& paths = next_hops.paths(burst.groups[i]);
  const uint64_t hash = FlowHashOf(next_hops, burst, i);
  const bool is_free =
      burst.tracking.pin(i) != 0 || (burst.tracking.tuple(i).event == track::Event::kSyn &&
                                     !HasBit(burst.tracking.unrecorded, i));
  if (!is_free && burst.connections().SincePinRefused(burst.now).value_or(INT32_MAX) <=
                      burst.snapshot->limits.pin_seconds * track::kTicksPerSecond) {
    return next_hops.Choose(paths, hash);
  }
  return balance::LighterOfTwo(next_hops, paths, burst.snapshot->connections->loads, hash);
}

template <typename Family>
uint16_t MtuOf(const Dataplane& dataplane, const Burst<Family>& burst, size_t i) {
  return dataplane.interfaces.link(burst.adjacency(i).interface())
      .Within(dataplane.tables.next_hops.MtuOf(burst.groups[i], Family::kIsV6))
      .mtu;
}

template void FinishRoutes(const Dataplane&, Burst<Ipv4>&);
template void FinishRoutes(const Dataplane&, Burst<Ipv6>&);
template void Resolve(const Dataplane&, Burst<Ipv4>&);
template void Resolve(const Dataplane&, Burst<Ipv6>&);
template void Redirect(const Dataplane&, Burst<Ipv4>&, size_t, Forwarding);
template void Redirect(const Dataplane&, Burst<Ipv6>&, size_t, Forwarding);
template const WeightedPath* ChoosePath(const Dataplane&, const Burst<Ipv4>&, size_t);
template const WeightedPath* ChoosePath(const Dataplane&, const Burst<Ipv6>&, size_t);
template uint16_t MtuOf(const Dataplane&, const Burst<Ipv4>&, size_t);
template uint16_t MtuOf(const Dataplane&, const Burst<Ipv6>&, size_t);

}  // namespace roost
