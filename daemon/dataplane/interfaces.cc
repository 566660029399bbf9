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

void InterfaceTable::Note(const IpAddress& address, InterfaceId owner) {
  InterfaceId& known = owners.try_emplace(address, owner).first->second;
  known = std::min(known, owner);
  WithFamily(address.is_v6(), [&](auto family) { filter.Add(address.As(family)); });
}

void InterfaceTable::Hold(Interface& interface, const IpPrefix& own) {
  if (interface.Holds(own.address)) return;
  interface.addresses.push_back(own);
  if (!IsV6LinkLocal(own.address)) Note(own.address, interface.id);
  if (!own.is_v6() && own.length < 31) Note(own.As<Ipv4>().Last(), kBroadcast);
}

// What the config has comes first.
void InterfaceTable::TakeFromLinux(const LinuxAddresses& taken) {
  const auto on = [&](const std::string& name) {
    const auto found = taken.find(name);
    return found == taken.end() ? std::span<const IpPrefix>() : found->second;
  };
  for (Interface& interface : interfaces) {
    const size_t stated = interface.addresses.size();
    for (const IpPrefix& own : on(interface.host)) {
      if (!owners.contains(own.address)) Hold(interface, own);
    }
    interface.taken = interface.addresses.size() - stated;
  }
  for (const IpPrefix& own : on("lo")) {
    if (owners.contains(own.address)) continue;
    Note(own.address, kLoopback);
    loopback.push_back(own.address);
  }
}

Interfaces::Interfaces(const Config& config, std::span<const std::unique_ptr<Port>> ports,
                       Reclaimer& reclaimer)
    : table_(reclaimer, std::make_unique<InterfaceTable>()), ports_(ports) {
  for (const InterfaceConfig* const interface : config.Interfaces()) Reserve(interface->name);
  Publish(config, {});
}

std::optional<InterfaceId> Interfaces::Reserve(const std::string& name, const Numbers* in_use) {
  if (const std::optional<InterfaceId> known = NumberOf(name)) return known;
  InterfaceId id = names_.size();
  if (id < kMostInterfaces) {
    names_.push_back(name);
  } else {
    if (in_use == nullptr) return std::nullopt;
    for (id = 0; IsPresent(id) || (*in_use)[id];) {
      if (++id == kMostInterfaces) return std::nullopt;
    }
    numbers_.erase(std::exchange(names_[id], name));
  }
  return numbers_[name] = id;
}

std::optional<InterfaceId> Interfaces::NumberOf(const std::string& name) const {
  const auto known = numbers_.find(name);
  return known != numbers_.end() ? std::optional(known->second) : std::nullopt;
}

void Interfaces::Rename(const std::string& from, const std::string& to) {
  const InterfaceId id = numbers_.extract(from).mapped();
  if (const std::optional<InterfaceId> other = NumberOf(to))
    numbers_[names_[*other] = from] = *other;
  numbers_[names_[id] = to] = id;
}

void Interfaces::SetLink(Interface& interface, const Port& port) {
  interface.mac = port.mac();
  interface.mtu = std::min(port.mtu(), interface.stated_mtu.value_or(UINT16_MAX));
  LinkWords& words = links_[interface.id];
  words.first.store(LoadRaw<uint64_t>(static_cast<const Link*>(&interface)),
                    std::memory_order_relaxed);
  words.second.store(interface.vlan | uint32_t{interface.port} << 16, std::memory_order_relaxed);
}

void Interfaces::Add(InterfaceTable& table, const InterfaceConfig& config, const Port& port,
                     uint16_t vlan) {
  const InterfaceId id = numbers_.at(config.name);
  table.interfaces.resize(std::max<size_t>(table.interfaces.size(), id + 1));
  Interface& interface = table.interfaces[id];
  interface = {{.vlan = vlan, .port = port.id()},
               id,
               config.name,
               config.host,
               vlan == 0 ? port.config().interface : "",
               config.mtu,
               {},
               config.rpf,
               true,
               port.bond() != nullptr};
  SetLink(interface, port);
  if (vlan != 0) table.vlans[port.id()][vlan] = id;
  table.checks_arrivals |= config.rpf.mode != SourceCheck::kOff;
  for (const IpPrefix& own : config.addresses) table.Hold(interface, own);
  if (interface.mtu >= Ipv6Header::kLeastMtu && !interface.is_member)
    table.Hold(interface, {port.link_local(), 64});
}

void Interfaces::Publish(const Config& config, const LinuxAddresses& taken) {
  auto next = std::make_unique<InterfaceTable>();
  next->vlans.resize(ports_.size());
  // A packet or a neighbour may still bear the number of one that is absent.
  next->interfaces.resize(span());
  for (size_t id = 0; id < span(); ++id)
    next->interfaces[id] = {(*this)[id], static_cast<InterfaceId>(id), names_[id]};
  for (const auto& port : ports_) Add(*next, config.ports[port->id()], *port, 0);
  for (const VlanConfig& vlan : config.vlans) Add(*next, vlan, *ports_[vlan.port], vlan.id);
  next->TakeFromLinux(taken);
  for (const InterfaceConfig* const stated : config.Interfaces()) {
    next->present.push_back(&next->interfaces[numbers_.at(stated->name)]);
    next->takes_leases |= config.kernel_addresses && !stated->host.empty();
  }
  next->checks_arrivals |= next->takes_leases;
  table_.Replace(std::move(next));
}

void Interfaces::Follow(const Port& port) {
  for (Interface& interface : table_->interfaces) {
    if (interface.present && interface.port == port.id()) SetLink(interface, port);
  }
}

StatusOr<InterfaceId> Interfaces::Find(std::string_view name) const {
  const auto found = numbers_.find(std::string(name));
  if (found != numbers_.end() && IsPresent(found->second)) return found->second;
  std::vector<std::string_view> names;
  for (const Interface* const interface : all().first(std::min<size_t>(all().size(), 16)))
    names.push_back(interface->name);
  return Invalid("unknown port {}; the ports are {}", Quote(name), fmt::join(names, ", "));
}

StatusOr<InterfaceId> Interfaces::FindRouted(std::string_view name) const {
  ASSIGN_OR_RETURN(const InterfaceId id, Find(name));
  if (!(*this)[id].is_member) return id;
  return Invalid("{} is a member of the bond {}; name that", name, ports_[id]->config().bond);
}

std::string Interfaces::PortBehind(const std::string& name) const {
  if (name.empty() || std::ranges::count(all(), name, &Interface::name) != 0) return name;
  const auto found = std::ranges::find_if(all(), [&](const Interface* interface) {
    return interface->host == name || interface->borrowed == name;
  });
  return found != all().end() ? (*found)->name : name;
}

std::optional<InterfaceId> InterfaceTable::FindVlan(PortId port, uint16_t vlan) const {
  if (vlan == 0) return port;  // A tag that only carries a priority.
  const InterfaceId id = vlans[port][vlan];
  return id == 0 ? std::nullopt : std::optional(id);
}

std::optional<InterfaceId> Interfaces::FindSubnet(const IpAddress& address) const {
  std::optional<InterfaceId> best;
  int longest = -1;
  for (const Interface* const interface : all()) {
    for (const IpPrefix& own : interface->addresses) {
      if (own.length <= longest || !own.Contains(address)) continue;
      best = interface->id;
      longest = own.length;
    }
  }
  return best;
}

std::optional<InterfaceId> InterfaceTable::OwnerOf(const IpAddress& address,
                                                   InterfaceId ingress) const {
  if (IsV6LinkLocal(address) && (*this)[ingress].Holds(address)) return ingress;
  const auto found = owners.find(address);
  if (found == owners.end() || found->second == kBroadcast) return std::nullopt;
  return found->second == kLoopback ? ingress : found->second;
}

bool InterfaceTable::IsBroadcast(const IpAddress& address) const {
  const auto found = owners.find(address);
  return found != owners.end() ? found->second == kBroadcast
                               : address == IpAddress(Address<Ipv4>::FromNumber(UINT32_MAX));
}

std::optional<IpAddress> Interfaces::SourceFor(const IpAddress& peer, InterfaceId egress) const {
  std::optional<IpAddress> source = (*this)[egress].AddressFor(peer);
  for (size_t i = 0; !source && !IsV6LinkLocal(peer) && i < all().size(); ++i)
    source = all()[i]->AddressFor(peer);
  for (const IpAddress& own : loopback()) {
    if (!source && !IsV6LinkLocal(peer) && own.is_v6() == peer.is_v6()) source = own;
  }
  return source;
}

AddressCheck InterfaceTable::CheckAddresses(const IpAddress& source, const IpAddress& destination,
                                            InterfaceId ingress) const {
  // Hosts join groups and ask for addresses before they have one.
  const bool is_newcomer =
      source.IsUnspecified() && (destination.IsMulticast() || IsBroadcast(destination));
  if ((!source.IsUnicast() && !is_newcomer) || owners.contains(source))
    return {AddressCheck::kDrop, Drop::kMartian};
  if (OwnerOf(destination, ingress)) return {AddressCheck::kLocal};

  const bool is_broadcast = IsBroadcast(destination);
  if (is_broadcast || destination.IsMulticast()) {
    constexpr Uint128 kLinkScope = Uint128{0xff02} << 112;
    const Uint128 number = destination.is_v6() ? destination.As<Ipv6>().number() : 0;
    const bool to_all_nodes_or_routers = number == (kLinkScope | 1) || number == (kLinkScope | 2);
    const auto broadcasts_to_it = [&](const IpPrefix& own) {
      return !own.is_v6() && IpAddress(own.As<Ipv4>().Last()) == destination;
    };
    // A subnet's broadcast counts only on that subnet's link.
    const bool is_for_link = !owners.contains(destination) ||
                             std::ranges::any_of((*this)[ingress].addresses, broadcasts_to_it);
    if (to_all_nodes_or_routers || (is_for_link && !(*this)[ingress].host.empty()))
      return {AddressCheck::kLocal};
    return {AddressCheck::kDrop, is_broadcast ? Drop::kBroadcast : Drop::kMulticast};
  }
  if (!destination.IsUnicast()) return {AddressCheck::kDrop, Drop::kMartian};
  if (source.IsLinkLocal() || destination.IsLinkLocal())
    return {AddressCheck::kDrop, Drop::kLinkLocal};
  return {};
}

}  // namespace roost
