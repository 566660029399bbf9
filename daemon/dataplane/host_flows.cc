#include "daemon/dataplane/host_flows.h"

#include <algorithm>
#include <array>

namespace roost {
namespace {

// Those that need no TCP: OSPF and VRRP, and over UDP RIP, BFD, LDP's hellos and Babel.
bool IsRoutingProtocol(uint8_t number, uint16_t port) {
  constexpr std::array<uint8_t, 2> kNumbers = {89, 112};
  constexpr std::array<uint16_t, 8> kPorts = {520, 521, 646, 3784, 3785, 4784, 6696, 6784};
  return number == protocol::kUdp ? std::ranges::count(kPorts, port) != 0
                                  : std::ranges::count(kNumbers, number) != 0;
}

bool IsTcpOrUdp(uint8_t number) { return number == protocol::kTcp || number == protocol::kUdp; }

}  // namespace

template <typename Family>
std::pair<size_t, uint32_t> HostFlows::PlaceAndTag(const FlowKey<Family>& key) const {
  const uint64_t hash = Mix(hashes_.HashFlow(key, false));
  return {hash % kPlaces + (key.protocol == protocol::kUdp ? kPlaces : 0), hash >> 32 | 1};
}

void HostFlows::NoteSent(Bytes packet) {
  WithFamily(IsV6(packet), [&]<typename Family>(Family) {
    constexpr uint8_t kReset = 0x04;
    constexpr uint8_t kSynAck = 0x12;
    FlowKey<Family> key;
    const PacketTraits traits = ParseTransport(packet, key);
    if (!traits.Has(PacketTraits::kHasPorts) || !IsTcpOrUdp(key.protocol) ||
        (traits.detail & kReset) != 0 || (traits.detail & kSynAck) == kSynAck) {
      return;
    }
    std::swap(key.source, key.destination);
    std::swap(key.source_port, key.destination_port);
    const auto [place, tag] = PlaceAndTag(key);
    if (tags_[place].load(std::memory_order_relaxed) != tag)
      tags_[place].store(tag, std::memory_order_relaxed);
  });
}

Punt::Kind HostFlows::ClassOf(Bytes packet) const {
  return WithFamily(IsV6(packet), [&]<typename Family>(Family) {
    constexpr uint16_t kBgp = 179;
    constexpr uint8_t kEchoRequest = Family::kIsV6 ? 128 : 8;
    FlowKey<Family> key;
    const PacketTraits traits = ParseTransport(packet, key);
    if (key.protocol == kIcmpOf<Family>) {
      return traits.detail == kEchoRequest || traits.Has(PacketTraits::kFragment) ? Punt::kPing
                                                                                  : Punt::kOther;
    }
    if (IsRoutingProtocol(key.protocol, key.destination_port)) return Punt::kRouting;
    if (!traits.Has(PacketTraits::kHasPorts) || !IsTcpOrUdp(key.protocol)) return Punt::kOther;
    const auto [place, tag] = PlaceAndTag(key);
    if (tags_[place].load(std::memory_order_relaxed) == tag) return Punt::kSession;
    return key.protocol == protocol::kTcp &&
                   (key.destination_port == kBgp || key.source_port == kBgp)
               ? Punt::kPeering
               : Punt::kOther;
  });
}

bool IsLeaseFor(Bytes packet, const MacAddress& client) {
  constexpr uint16_t kServerPort = 67;
  constexpr uint16_t kClientPort = 68;
  constexpr size_t kClientMacBehindUdp = 8 + 28;
  FlowKey<Ipv4> key;
  const size_t at = ParseTransport(packet, key).transport_offset + kClientMacBehindUdp;
  return key.protocol == protocol::kUdp && key.source_port == kServerPort &&
         key.destination_port == kClientPort && at + sizeof(client) <= packet.size() &&
         LoadRaw<MacAddress>(&packet[at]) == client;
}

}  // namespace roost
