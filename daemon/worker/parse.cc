// Checks the IP headers, and reads what the later stages need into columns. The usual packet is
// done in lib/net/columns.h, and any other goes through every check here in turn.
#include "daemon/worker/stages.h"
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
bool IsDiscovery(Bytes packet, const InterfaceTable& interfaces, InterfaceId ingress) {
  const auto& ip = HeaderAt<Ipv6Header>(packet.data());
  return ip.protocol == protocol::kIcmpv6 && packet.size() > sizeof(ip) &&
         IsNeighbourDiscovery(packet[sizeof(ip)]) &&
         (IpAddress(ip.destination).IsMulticast() || interfaces.OwnerOf(ip.destination, ingress));
}

template <typename Family>
void CheckInFull(Burst<Family>& burst, size_t i) {
  const InterfaceTable& interfaces = *burst.snapshot->interfaces;
  const InterfaceId ingress = burst.ingress[i];
  const uint32_t bit = 1U << i;
  if (const std::optional<Drop> fault = CheckHeader<Family>(burst.Packet(i)))
    return burst.MarkDropped(i, *fault);
  const IpHeader<Family>& ip = *burst.headers[i];
  if (std::exchange(burst.sizes[i], ip.packet_size()) != ip.packet_size()) burst.padded |= bit;
  if (ip.hop_limit <= 1) burst.expiring |= bit;
  if (HasBit(burst.from_host, i)) return;  // Linux has checked its addresses and options.
  if (Family::kIsV6 && IsDiscovery(burst.Packet(i), interfaces, ingress)) {
    burst.discovery |= bit;
    burst.local |= bit;
    return;
  }

  const AddressFilter& filter = interfaces.filter;
  const bool suspect = (filter.Suspicion(ip.source) | filter.Suspicion(ip.destination)) != 0;
  const AddressCheck check =
      suspect ? interfaces.CheckAddresses(ip.source, ip.destination, ingress) : AddressCheck();
  const bool to_group = HasBit(burst.to_group, i);
  if (check.result == AddressCheck::kDrop) {
    const bool beyond_scope = Family::kIsV6 && check.reason == Drop::kLinkLocal && !to_group &&
                              !IpAddress(ip.destination).IsLinkLocal();
    return burst.MarkDropped(i, check.reason,
                             beyond_scope ? IcmpError::kBeyondScope : IcmpError::kNone);
  }
  if (to_group && check.result == AddressCheck::kForward)
    return burst.MarkDropped(i, Drop::kBroadcast);
  if constexpr (!Family::kIsV6) {
    const OptionsCheck options = CheckOptions(ip);
    if (options.result == OptionsCheck::kSourceRoute)
      return burst.MarkDropped(i, Drop::kSourceRoute);
    if (options.result == OptionsCheck::kMalformed)
      return burst.MarkDropped(i, Drop::kBadOption, IcmpError::kBadHeader, options.pointer);
  }
  if (check.result == AddressCheck::kLocal) burst.local |= bit;
}

template <typename Family>
[[gnu::noinline]] void ParseUnusual(Burst<Family>& burst, Unusual unusual) {
  burst.padded = unusual.padded & ~unusual.headers;
  for (const size_t i : Bits(burst.padded)) burst.sizes[i] = burst.headers[i]->packet_size();
  for (const size_t i : Bits(unusual.headers)) CheckInFull(burst, i);
  for (const size_t i : Bits(burst.keyed ? unusual.headers | unusual.transports : 0)) {
    burst.keys[i] = {};
    burst.traits[i] =
        HasBit(burst.dropped, i) ? PacketTraits() : ParseTransport(burst.Packet(i), burst.keys[i]);
    const bool from_host = HasBit(burst.from_host, i);
    burst.traits[i].ingress = from_host ? kHostInterface : burst.ingress[i];
    burst.odd |= static_cast<uint32_t>(burst.traits[i].is_odd() || from_host) << i;
  }
}

// An offer goes to an address that is not yet the appliance's, from one that has no route yet.
uint32_t LeasesIn(const Dataplane& dataplane, const Burst<Ipv4>& burst) {
  uint32_t leases = 0;
  for (const size_t i : Bits(burst.all() & ~(burst.dropped | burst.from_host))) {
    constexpr size_t kShortestLease = 240;
    if (burst.sizes[i] >= kShortestLease && burst.headers[i]->protocol == protocol::kUdp &&
        !(*burst.snapshot->interfaces)[burst.ingress[i]].host.empty() &&
        IsLeaseFor(burst.Packet(i), dataplane.interfaces.link(burst.ingress[i]).mac)) {
      leases |= 1U << i;
    }
  }
  return leases;
}

// By the source's route other than a default one, and that. Hosts that have no address yet, or only
// one on the link, need no route.
bool PassesSourceCheck(const NextHopTable& next_hops, const Interface& ingress,
                       const IpAddress& source, GroupId specific, GroupId by_default) {
  const SourceCheck& check = ingress.rpf;
  const GroupId group = specific == kNoRoute && check.by_default ? by_default : specific;
  return next_hops.Reaches(group, check.mode == SourceCheck::kStrict ? std::optional(ingress.id)
                                                                     : std::nullopt) ||
         source.IsUnspecified() || source.IsLinkLocal();
}

template <typename Family>
[[gnu::noinline]] void CheckArrivals(const Dataplane& dataplane, Burst<Family>& burst) {
  const InterfaceTable& interfaces = *burst.snapshot->interfaces;
  uint32_t leases = 0;
  if constexpr (!Family::kIsV6) leases = interfaces.takes_leases ? LeasesIn(dataplane, burst) : 0;
  burst.local |= leases;
  if (burst.keyed) burst.odd |= leases;  // The rest of its flow may not be `local`.

  Address<Family> sources[kBurst];
  uint32_t checked = 0;
  size_t count = 0;
  for (const size_t i :
       Bits(burst.all() & ~(burst.dropped | burst.discovery | burst.from_host | leases))) {
    if (interfaces[burst.ingress[i]].rpf.mode == SourceCheck::kOff) continue;
    sources[count++] = burst.headers[i]->source;
    checked |= 1U << i;
  }
  if (count == 0) return;
  GroupId groups[kBurst];
  const GroupId by_default = Fib<Family>::LookupSpecific(*burst.snapshot->families[Family{}].fib,
                                                         {sources, count}, groups);
  count = 0;
  for (const size_t i : Bits(checked)) {
    if (!PassesSourceCheck(dataplane.tables.next_hops, interfaces[burst.ingress[i]], sources[count],
                           groups[count], by_default)) {
      burst.MarkDropped(i, Drop::kRpf);
    }
    ++count;
  }
}

}  // namespace

template <typename Family>
void Parse(const Dataplane& dataplane, Burst<Family>& burst) {
  const Snapshot& snapshot = *burst.snapshot;
  burst.filtered = !snapshot.rules->empty() || snapshot.families[Family{}].flows != nullptr;
  burst.tracked = snapshot.rules->tracks();
  burst.keyed = burst.filtered || snapshot.balances;
  burst.dropped = burst.discovery = burst.local = burst.padded = burst.expiring = burst.odd = 0;
  Unusual unusual =
      ReadColumns<Family>(dataplane.isa, snapshot.interfaces->filter, burst.keyed, burst);
  unusual.headers |= burst.to_group | burst.from_host;
  if (unusual != Unusual()) ParseUnusual(burst, unusual);
  if (snapshot.interfaces->checks_arrivals) CheckArrivals(dataplane, burst);
  burst.unsound = burst.dropped;
}

template void Parse(const Dataplane&, Burst<Ipv4>&);
template void Parse(const Dataplane&, Burst<Ipv6>&);

}  // namespace roost
