#include "daemon/host/host_taps.h"

#include <linux/if_tun.h>
#include <linux/rtnetlink.h>
#include <sys/ioctl.h>

#include <algorithm>
#include <cerrno>
#include <cstring>

#include "daemon/base/log.h"
#include "lib/base/memory.h"

namespace roost {
namespace {

// The new come before the old go, since Linux drops a device's routes with its last address.
Status SetAddresses(uint32_t link, const std::vector<IpPrefix>& wanted,
                    const std::vector<KernelMessage>& all, LinuxNetwork& network) {
  std::vector<IpPrefix> missing = wanted;
  std::vector<IpPrefix> stale;
  for (const KernelMessage& held : all) {
    if (held.id == link && std::erase(missing, held.prefix) == 0 &&
        held.protocol == LinuxNetwork::kOwnAddress) {
      stale.push_back(held.prefix);
    }
  }
  Status status;
  for (const IpPrefix& own : missing) {
    // IPv6 cannot have an address with two lengths.
    const auto same = std::ranges::find(stale, own.address, &IpPrefix::address);
    if (own.is_v6() && same != stale.end()) {
      status.Update(network.SetAddress(link, *same, false));
      stale.erase(same);
    }
    status.Update(network.SetAddress(link, own, true));
  }
  for (const IpPrefix& own : stale) status.Update(network.SetAddress(link, own, false));
  return status;
}

// Routing may be asymmetric: the reverse path to a sender need not be the one by which it came.
void LoosenSourceCheck(const std::string& device) {
  const InterfaceSetting own = {"ipv4", device, "rp_filter"};
  if (std::max(own.Read(), InterfaceSetting{"ipv4", "all", "rp_filter"}.Read()) == "1")
    own.Write("2");
}

}  // namespace

Status HostTaps::Open(const Config& config) {
  if (!config.HasHost()) return OkStatus();
  ASSIGN_OR_RETURN(LinuxNetwork network, LinuxNetwork::Open());
  ASSIGN_OR_RETURN(const std::vector<KernelMessage> links, network.Links());
  const auto open = [&](const std::string& name, std::string_view kind) {
    if (name.empty() || held_.contains(name)) return OkStatus();
    ASSIGN_OR_RETURN(PersistentDevice device, PersistentDevice::Open(name, kind, links));
    opened_[name] = std::make_shared<Held>(Held{std::move(device)});
    return OkStatus();
  };
  for (const InterfaceConfig* const interface : config.Interfaces()) {
    RETURN_IF_ERROR(At(fmt::format("{}: port {}", interface->place.section, interface->name),
                       open(interface->host, LinkMark::kTap)));
  }
  frame_.resize(UINT16_MAX);
  return open(PolicyRouting::NameFor(owner_), LinkMark::kTun);
}

Status HostTaps::FollowTap(Held& tap, const Interface& interface,
                           const std::vector<KernelMessage>& addresses, LinuxNetwork& network) {
  const KernelInterface& link = tap.device.link();
  const size_t mtu_before = link.Mtu();
  RETURN_IF_ERROR(link.Configure(interface.mac, interface.mtu));
  // Below an MTU of 1280 Linux forgets all about IPv6.
  if (mtu_before < Ipv6Header::kLeastMtu) tap.device.Prepare();
  SetCarrier(interface.id, dataplane_.tables.next_hops.link_up(interface.id));
  Status status = tap.device.Keep(owner_, network);
  LoosenSourceCheck(link.name());
  std::vector<IpPrefix> wanted(interface.addresses.begin(),
                               interface.addresses.end() - interface.taken);
  if (interface.mtu < Ipv6Header::kLeastMtu) std::erase_if(wanted, std::mem_fn(&IpPrefix::is_v6));
  status.Update(SetAddresses(link.index(), wanted, addresses, network));
  return status;
}

Status HostTaps::FollowPolicyRouting(const Config& config, LinuxNetwork& network) {
  const Interfaces& interfaces = dataplane_.interfaces;
  std::set<IpAddress> sources(interfaces.loopback().begin(), interfaces.loopback().end());
  // What Linux sends this way should fit whichever port it leaves by.
  uint16_t mtu = ETH_DATA_LEN;
  for (const Interface* const interface : interfaces.all()) {
    mtu = std::clamp<uint16_t>(interface->mtu, Ipv6Header::kLeastMtu, mtu);
    for (const IpPrefix& own :
         Has(interface->id) ? interface->addresses : std::vector<IpPrefix>()) {
      if (!own.address.IsLinkLocal()) sources.insert(own.address);
    }
  }
  const KernelInterface& link = tun_->device.link();
  RETURN_IF_ERROR(link.Configure(std::nullopt, mtu));
  RETURN_IF_ERROR(tun_->device.Keep(owner_, network));
  // With no address of its own, any check would refuse all.
  InterfaceSetting{"ipv4", link.name(), "rp_filter"}.Write("0");
  if (!policy_routing_) policy_routing_.emplace(link.index());
  return policy_routing_->Follow(sources, config.kernel_table == RT_TABLE_MAIN, network);
}

Status HostTaps::FollowAll(const Config& config) {
  ASSIGN_OR_RETURN(LinuxNetwork network, LinuxNetwork::Open());
  ASSIGN_OR_RETURN(const std::vector<KernelMessage> links, network.Links());
  ASSIGN_OR_RETURN(const std::vector<KernelMessage> addresses, network.Addresses());
  for (const KernelMessage& link : links) {
    const auto is_in_use = [&](const KernelMessage& held) {
      return held.id == link.id && !(held.prefix.is_v6() && held.prefix.address.IsLinkLocal());
    };
    if (std::ranges::count(config.ports, link.names[0], &PortConfig::interface) != 0 &&
        (config.HasHost() || std::ranges::none_of(addresses, is_in_use)))
      KeepLinuxOff(link, owner_, network);
  }
  for (const auto& [id, tap] : taps_) {
    const Status status = FollowTap(*tap, dataplane_.interfaces[id], addresses, network);
    if (!status.ok()) LogWarning("the TAP {}: {}", tap->device.link().name(), Message(status));
  }
  return !tun_ || !config.HasHost()
             ? OkStatus()
             : At("Linux cannot answer by Roost's routes", FollowPolicyRouting(config, network));
}

void HostTaps::Commit() {
  for (const auto& [name, held] : std::exchange(opened_, {})) {
    held_[name] = held;
    loop_.Spawn(Relay(held));
    if (name != PolicyRouting::NameFor(owner_)) continue;
    tun_ = held;
    policy_routing_.reset();
  }
}

void HostTaps::Follow(const Config& config) {
  for (const auto& [id, tap] : std::exchange(taps_, {})) tap->interface.reset();
  for (const Interface* const interface : dataplane_.interfaces.all()) {
    if (!held_.contains(interface->host)) continue;
    taps_[interface->id] = held_[interface->host];
    taps_[interface->id]->interface = interface->id;
  }
  const auto borrows = [](const PortConfig& port) { return !port.interface.empty(); };
  if (!config.HasHost() && std::ranges::none_of(config.ports, borrows)) return;
  if (const Status status = FollowAll(config); !status.ok()) LogWarning("{}", Message(status));
}

Task<> HostTaps::Prune(const Config& config) {
  std::set<std::string> kept;
  for (const PortConfig& port : config.ports) kept.insert(port.interface);
  if (config.HasHost()) {
    kept.insert(PolicyRouting::NameFor(owner_));
    for (const InterfaceConfig* const interface : config.Interfaces()) kept.insert(interface->host);
  } else {
    tun_.reset();
  }
  std::erase_if(held_,
                [&](const auto& held) { return held.second->pruned = !kept.contains(held.first); });
  Status status;
  const auto remove = [&] { status = RemoveLeftovers(owner_, kept); };
  try {
    co_await loop_.WaitForDisk(remove);
  } catch (const std::bad_alloc&) {
    status = memory::Shortage();
  }
  if (!status.ok()) LogWarning("a former TAP may remain: {}", Message(status));
}

std::optional<InterfaceId> HostTaps::InterfaceOf(int index) const {
  for (const auto& [id, tap] : taps_) {
    if (tap->device.link().index() == index) return id;
  }
  return std::nullopt;
}

// Like any link, these devices may lose a frame.
void HostTaps::Deliver(InterfaceId interface, const rte_mbuf* packet) {
  const auto tap = taps_.find(interface);
  if (tap == taps_.end()) return;
  EthernetHeader& ethernet = EthernetOf(packet);
  if (!ethernet.destination.IsGroup())
    ethernet.destination = dataplane_.interfaces.link(interface).mac;
  std::ignore = write(tap->second->device.descriptor(), FrameOf(packet), packet->data_len);
}

void HostTaps::DeliverBack(Bytes packet) {
  if (tun_) std::ignore = write(tun_->device.descriptor(), packet.data(), packet.size());
}

void HostTaps::SetCarrier(InterfaceId interface, bool up) {
  const int carrier = up ? 1 : 0;
  if (Has(interface)) ioctl(taps_.at(interface)->device.descriptor(), TUNSETCARRIER, &carrier);
}

// A turn takes more than one of the inbox can provoke, or Linux's answers to a scan would fill the
// device's queue.
Task<> HostTaps::Relay(std::shared_ptr<Held> held) {
  constexpr size_t kEachTurn = 8 * kBurst;
  const int device = held->device.descriptor();
  for (size_t relayed = 1;; ++relayed) {
    const ssize_t size = read(device, frame_.data(), frame_.size());
    if (size < 0 && errno != EAGAIN) break;
    if (size > 0 && held->interface) on_frame(Bytes(frame_).first(size), *held->interface);
    if (size > 0 && held == tun_) on_packet(Bytes(frame_).first(size));
    if (size >= 0 && relayed % kEachTurn != 0) continue;
    output_.Flush();
    if (size < 0) co_await loop_.Readable(device);
    if (size >= 0) co_await loop_.Yield();
    relayed = 0;
  }
  if (held->pruned) co_return;
  LogError("the TAP {} is gone: {}; 'roostctl reload' makes it anew", held->device.link().name(),
           std::strerror(errno));
  held_.erase(held->device.link().name());
  if (held->interface) taps_.erase(*held->interface);
  if (held == tun_) tun_.reset();
}

}  // namespace roost
