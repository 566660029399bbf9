#include "daemon/dataplane/interfaces.h"

#include <algorithm>

#include "lib/base/text.h"
#include "lib/net/discovery.h"

namespace roost {
namespace {

bool IsV6LinkLocal(const IpAddress& address) { return address.is_v6() && address.IsLinkLocal(); }

}  // namespace

bool Interface::IsOnLink(const IpAddress& address) const {
  return std::ranges::any_of(addresses, [&](const IpPrefix& own) {
    return own.Contains(address) || (own.is_v6() && IsV6LinkLocal(address));
  });
}

bool Interface::Holds(const IpAddress& address) const {
  return std::ranges::count(addresses, address, &IpPrefix::address) != 0;
}

std::optional<IpAddress> Interface::AddressFor(const IpAddress& peer) const {
  std::optional<IpAddress> best;
  for (const IpPrefix& own : addresses) {
    if (own.is_v6() != peer.is_v6() || IsV6LinkLocal(own.address) != IsV6LinkLocal(peer)) continue;
    if (own.Contains(peer)) return own.address;
    if (!best) best = own.address;
  }
  return best;
}

Interfaces::Interfaces(const Config& config, std::span<const std::unique_ptr<Port>> ports)
    : vlans_(ports.size()) {
  for (const auto& port : ports) {
    Add(port->config(), {port->mac(), port->mtu(), 0, port->id()});
    interfaces_.back().borrowed = port->config().interface;
  }
  for (const VlanConfig& vlan : config.vlans) {
    const Port& port = *ports[vlan.port];
    vlans_[vlan.port][vlan.id] = interfaces_.size();
    Add(vlan,
        {port.mac(), std::min(port.mtu(), vlan.mtu.value_or(UINT16_MAX)), vlan.id, port.id()});
  }
}

void Interfaces::Add(const InterfaceConfig& config, const Link& link) {
  const auto id = static_cast<InterfaceId>(interfaces_.size());
  links_[id] = link;
  Interface& interface = interfaces_.emplace_back(
      Interface{link, id, config.name, config.host, "", config.mtu, config.addresses, config.rpf});
  checks_sources_ |= config.rpf.mode != SourceCheck::kOff;
  if (link.mtu >= Ipv6Header::kLeastMtu && !interface.Holds(LinkLocalOf(link.mac))) {
    interface.addresses.emplace_back(LinkLocalOf(link.mac), 64);
  }
  for (const IpPrefix& own : interface.addresses) {
    if (!IsV6LinkLocal(own.address)) Note(own.address, id);
    if (!own.is_v6() && own.length < 31) Note(own.As<Ipv4>().Last(), kBroadcast);
  }
}

void Interfaces::Follow(const Port& port) {
  for (Interface& interface : interfaces_) {
    if (interface.port != port.id()) continue;
    interface.mac = port.mac();
    interface.mtu = std::min(port.mtu(), interface.stated_mtu.value_or(UINT16_MAX));
    const Link& link = interface;
    __atomic_store_n(reinterpret_cast<uint64_t*>(&links_[interface.id]), LoadRaw<uint64_t>(&link),
                     __ATOMIC_RELAXED);
  }
}

void Interfaces::Note(const IpAddress& address, InterfaceId owner) {
  InterfaceId& known = owners_.try_emplace(address, owner).first->second;
  known = std::min(known, owner);
  WithFamily(address.is_v6(), [&](auto family) { filter_.Add(address.As(family)); });
}

StatusOr<InterfaceId> Interfaces::Find(std::string_view name) const {
  const auto found = std::ranges::find(interfaces_, name, &Interface::name);
  if (found != interfaces_.end()) return found->id;
  std::vector<std::string_view> names;
  for (const Interface& interface :
       std::span(interfaces_).first(std::min<size_t>(interfaces_.size(), 16))) {
    names.push_back(interface.name);
  }
  return Invalid("unknown port {}; the ports are {}", Quote(name), fmt::join(names, ", "));
}

std::string Interfaces::PortBehind(const std::string& name) const {
  if (name.empty() || std::ranges::count(interfaces_, name, &Interface::name) != 0) return name;
  const auto found = std::ranges::find_if(interfaces_, [&](const Interface& interface) {
    return interface.host == name || interface.borrowed == name;
  });
  return found != interfaces_.end() ? found->name : name;
}

std::optional<InterfaceId> Interfaces::FindVlan(PortId port, uint16_t vlan) const {
  if (vlan == 0) return port;  // A tag that only carries a priority.
  if (vlans_[port][vlan] == 0) return std::nullopt;
  return vlans_[port][vlan];
}

std::optional<InterfaceId> Interfaces::FindSubnet(const IpAddress& address) const {
  std::optional<InterfaceId> best;
  int longest = -1;
  for (const Interface& interface : interfaces_) {
    for (const IpPrefix& own : interface.addresses) {
      if (own.length <= longest || !own.Contains(address)) continue;
      best = interface.id;
      longest = own.length;
    }
  }
  return best;
}

std::optional<InterfaceId> Interfaces::OwnerOf(const IpAddress& address,
                                               InterfaceId ingress) const {
  if (IsV6LinkLocal(address) && interfaces_[ingress].Holds(address)) return ingress;
  const auto found = owners_.find(address);
  if (found == owners_.end() || found->second == kBroadcast) return std::nullopt;
  return found->second;
}

bool Interfaces::IsBroadcast(const IpAddress& address) const {
  const auto found = owners_.find(address);
  return found != owners_.end() ? found->second == kBroadcast
                                : address == IpAddress(Address<Ipv4>::FromNumber(UINT32_MAX));
}

std::optional<IpAddress> Interfaces::SourceFor(const IpAddress& peer, InterfaceId egress) const {
  std::optional<IpAddress> source = interfaces_[egress].AddressFor(peer);
  for (size_t i = 0; !source && !IsV6LinkLocal(peer) && i < interfaces_.size(); ++i) {
    source = interfaces_[i].AddressFor(peer);
  }
  return source;
}

Screening Interfaces::Screen(const IpAddress& source, const IpAddress& destination,
                             InterfaceId ingress) const {
  // Hosts join groups and ask for addresses before they have one.
  const bool is_newcomer =
      source.IsUnspecified() && (destination.IsMulticast() || IsBroadcast(destination));
  if ((!source.IsUnicast() && !is_newcomer) || owners_.contains(source))
    return {Screening::kDrop, Drop::kMartian};
  if (OwnerOf(destination, ingress)) return {Screening::kLocal};

  const bool is_broadcast = IsBroadcast(destination);
  if (is_broadcast || destination.IsMulticast()) {
    constexpr Uint128 kLinkScope = Uint128{0xff02} << 112;
    const Uint128 number = destination.is_v6() ? destination.As<Ipv6>().number() : 0;
    const bool to_all_nodes_or_routers = number == (kLinkScope | 1) || number == (kLinkScope | 2);
    if (to_all_nodes_or_routers || !interfaces_[ingress].host.empty()) return {Screening::kLocal};
    return {Screening::kDrop, is_broadcast ? Drop::kBroadcast : Drop::kMulticast};
  }
  if (!destination.IsUnicast()) return {Screening::kDrop, Drop::kMartian};
  if (source.IsLinkLocal() || destination.IsLinkLocal())
    return {Screening::kDrop, Drop::kLinkLocal};
  return {};
}

}  // namespace roost
