// The second stage: checks the IP headers, and reads what the later stages need into columns. The
// usual packet is done in lib/net/columns.h, and any other goes through every check here in turn.
#include "daemon/dataplane/outcome.h"
#include "daemon/dataplane/stages.h"
#include "lib/net/discovery.h"
#include "lib/net/ipv4_options.h"

namespace roost {
namespace {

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

enum class Fate : uint8_t { kForward, kLocal, kTaken };

template <typename Family>
Fate CheckInFull(Lane& lane, rte_mbuf* packet, InterfaceId ingress) {
  const Interfaces& interfaces = lane.dataplane.interfaces;
  const auto drop = [&](Drop reason, auto... details) {
    lane.Discard(packet, {reason, ingress}, details...);
    return Fate::kTaken;
  };
  if (const std::optional<Drop> fault = CheckHeader<Family>(PayloadOf(packet))) return drop(*fault);
  const auto& ip = HeaderAt<IpHeader<Family>>(PayloadOf(packet).data());
  SetPayloadSize(packet, ip.packet_size());
  if (Family::kIsV6 && IsDiscovery(PayloadOf(packet), interfaces, ingress)) {
    lane.HandOver(Punt::kDiscovery, {packet, ingress});
    return Fate::kTaken;
  }

  const AddressFilter& filter = interfaces.filter();
  const bool suspect = (filter.Suspicion(ip.source) | filter.Suspicion(ip.destination)) != 0;
  const Screening screening =
      suspect ? interfaces.Screen(ip.source, ip.destination, ingress) : Screening();
  const bool to_group = EthernetOf(packet).destination.IsGroup();
  if (screening.result == Screening::kDrop) {
    const bool beyond_scope = Family::kIsV6 && screening.reason == Drop::kLinkLocal && !to_group &&
                              !IpAddress(ip.destination).IsLinkLocal();
    return drop(screening.reason, beyond_scope ? IcmpError::kBeyondScope : IcmpError::kNone, 0);
  }
  if (to_group && screening.result == Screening::kForward) return drop(Drop::kBroadcast);
  if constexpr (!Family::kIsV6) {
    const OptionsCheck options = CheckOptions(ip);
    if (options.result == OptionsCheck::kSourceRoute) return drop(Drop::kSourceRoute);
    if (options.result == OptionsCheck::kMalformed) return drop(Drop::kBadOption, options.pointer);
  }
  return screening.result == Screening::kLocal ? Fate::kLocal : Fate::kForward;
}

// Closes the gaps that the `taken` packets have left.
template <typename Family>
void CloseUp(Burst<Family>& burst, uint32_t taken) {
  const uint32_t kept = FirstBits(burst.size) & ~taken;
  for (uint32_t* const mask :
       {&burst.local, &burst.odd, &burst.opened, &burst.refused, &burst.waited, &burst.paid})
    *mask = Pack(*mask, kept);
  size_t to = 0;
  for (const size_t from : Bits(kept)) {
    const auto move = [&](auto&... columns) { ((columns[to] = columns[from]), ...); };
    move(burst.packets, burst.headers, burst.sizes, burst.ingress, burst.destinations, burst.keys,
         burst.traits);
    ++to;
  }
  burst.size = to;
}

template <typename Family>
[[gnu::noinline]] void ParseUnusual(Lane& lane, Burst<Family>& burst, Unusual unusual) {
  uint32_t taken = 0;
  for (const size_t i : Bits(unusual.headers)) {
    const Fate fate = CheckInFull<Family>(lane, burst.packets[i], burst.ingress[i]);
    taken |= static_cast<uint32_t>(fate == Fate::kTaken) << i;
    burst.local |= static_cast<uint32_t>(fate == Fate::kLocal) << i;
  }
  for (const size_t i : Bits((unusual.headers | unusual.padded) & ~taken))
    SetPayloadSize(burst.packets[i], burst.sizes[i] = burst.headers[i]->packet_size());
  for (const size_t i : Bits(burst.keyed ? (unusual.headers | unusual.transports) & ~taken : 0)) {
    burst.traits[i] = ParseTransport(burst.Packet(i), burst.keys[i]);
    burst.traits[i].ingress = burst.ingress[i];
    burst.odd |= static_cast<uint32_t>(burst.traits[i].is_odd()) << i;
  }
  if (taken != 0) CloseUp(burst, taken);
}

// An offer goes to an address that is not yet the appliance's, from one that has no route yet.
uint32_t LeasesIn(const Interfaces& interfaces, const Burst<Ipv4>& burst) {
  uint32_t leases = 0;
  for (size_t i = 0; i < burst.size; ++i) {
    constexpr size_t kShortestLease = 240;
    if (burst.sizes[i] >= kShortestLease && burst.headers[i]->protocol == protocol::kUdp &&
        IsLeaseFor(burst.Packet(i), interfaces.link(burst.ingress[i]).mac) &&
        !interfaces[burst.ingress[i]].host.empty()) {
      leases |= 1U << i;
    }
  }
  return leases;
}

template <typename Family>
[[gnu::noinline]] void CheckArrivals(Lane& lane, Burst<Family>& burst) {
  const Interfaces& interfaces = lane.dataplane.interfaces;
  const Tables& tables = lane.dataplane.tables;
  uint32_t leases = 0;
  if constexpr (!Family::kIsV6)
    leases = interfaces.takes_leases() ? LeasesIn(interfaces, burst) : 0;
  burst.local |= leases;

  Address<Family> sources[kBurst];
  uint32_t checked = 0;
  size_t count = 0;
  for (size_t i = 0; i < burst.size; ++i) {
    if (interfaces[burst.ingress[i]].rpf.mode == SourceCheck::kOff || HasBit(leases, i)) continue;
    sources[count++] = burst.headers[i]->source;
    checked |= 1U << i;
  }
  if (count == 0) return;
  GroupId groups[kBurst];
  const GroupId by_default = tables.fibs[Family{}].LookupSpecific({sources, count}, groups);
  uint32_t failed = 0;
  count = 0;
  for (const size_t i : Bits(checked)) {
    if (!PassesSourceCheck(tables.next_hops, interfaces[burst.ingress[i]], sources[count],
                           groups[count], by_default)) {
      lane.Discard(burst.packets[i], {Drop::kRpf, burst.ingress[i]});
      failed |= 1U << i;
    }
    ++count;
  }
  if (failed != 0) CloseUp(burst, failed);
}

}  // namespace

template <typename Family>
void Parse(Lane& lane, Port* port, Burst<Family>& burst) {
  const Dataplane& dataplane = lane.dataplane;
  burst.decided = lane.resumes_strays;
  burst.filtered = !burst.decided && dataplane.tables.Filters(Family{});
  burst.pinning.pins = dataplane.tables.pins.load(std::memory_order_acquire);
  burst.keyed = burst.filtered || burst.pinning.pins != nullptr;
  burst.local = burst.gone = burst.odd = 0;
  Unusual unusual =
      ReadColumns<Family>(dataplane.isa, dataplane.interfaces.filter(), burst.keyed, burst);
  unusual.headers |= std::exchange(burst.to_group, 0);
  if (unusual != Unusual()) ParseUnusual(lane, burst, unusual);
  if (dataplane.interfaces.checks_arrivals()) CheckArrivals(lane, burst);

  if (port != nullptr && port->kernel() && burst.size != 0 &&
      !port->saw_unfinished_checksum.load(std::memory_order_relaxed) &&
      HasUnfinishedChecksum(burst.Packet(0))) {
    port->saw_unfinished_checksum.store(true, std::memory_order_relaxed);
  }
}

template void Parse(Lane&, Port*, Burst<Ipv4>&);
template void Parse(Lane&, Port*, Burst<Ipv6>&);

}  // namespace roost
