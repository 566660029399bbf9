#include "daemon/base/config_merge.h"

#include <algorithm>
#include <map>
#include <tuple>

#include "lib/net/flow_key.h"

namespace roost {
namespace {

bool IsSameHardware(const PortConfig& a, const PortConfig& b) {
  return std::tie(a.driver, a.interface, a.device, a.bond, a.members) ==
         std::tie(b.driver, b.interface, b.device, b.bond, b.members);
}

class ConfigMerger {
 public:
  ConfigMerger(const Config& running, const Config& wanted)
      : running_(running), wanted_(wanted), merged_{running} {}

  StatusOr<MergedConfig> Run(const std::vector<uint16_t>& largest_mtus) {
    MergeSections();
    for (size_t i = 0; i < running_.ports.size(); ++i) MergePort(i, largest_mtus[i]);
    for (const PortConfig& port : wanted_.ports)
      Keep(std::ranges::count(running_.ports, port.name, &PortConfig::name) != 0,
           KindAndName(port));
    MergeVlans();
    RETURN_IF_ERROR(CheckClashes());
    return merged_;
  }

 private:
  void Keep(bool same, std::string_view what) {
    if (!same) merged_.restart.emplace_back(what);
  }

  template <typename T>
  void Take(T& setting, const T& wanted, std::string_view what) {
    if (std::exchange(setting, wanted) != wanted) merged_.changed.emplace_back(what);
  }

  void MergeSections() {
    const Config& next = wanted_;
    Config& config = merged_.config;
    Keep(next.socket == config.socket, "'socket'");
    Keep(next.state == config.state, "'state'");
    Keep(next.metrics == config.metrics, "'metrics'");
    Keep(!next.control || next.control == config.control, "'control'");
    Keep(next.workers.empty() || next.workers == config.workers, "'workers'");
    Keep(next.eal == config.eal, "'eal'");
    Keep(next.isa == config.isa, "'vectors'");
    Keep(next.neighbours.capacity == config.neighbours.capacity, "[neighbours] 'capacity'");
    Keep(next.connections.capacity == config.connections.capacity, "[connections] 'capacity'");
    Keep(next.kernel_table == config.kernel_table, "[kernel] 'table'");

    NeighbourConfig neighbours = next.neighbours;
    neighbours.capacity = config.neighbours.capacity;
    Take(config.neighbours, neighbours, "[neighbours]");
    Take(config.flows, next.flows, "[flows]");
    track::Limits& limits = config.connections.limits;
    Take(limits.tcp_seconds, next.connections.limits.tcp_seconds, "[connections] 'tcp_seconds'");
    Take(limits.udp_seconds, next.connections.limits.udp_seconds, "[connections] 'udp_seconds'");
    Take(config.idle_sleep, next.idle_sleep, "'idle_sleep_us'");
    Take(config.log_level, next.log_level, "'log_level'");
    Take(config.icmp_errors_per_second, next.icmp_errors_per_second, "[icmp]");
    Take(config.sflow, next.sflow, "[sflow]");
    Take(config.kernel_addresses, next.kernel_addresses, "[kernel] 'addresses'");
    config.warnings = next.warnings;
  }

  void Describe(const std::string& what, const InterfaceConfig& was, const InterfaceConfig& is) {
    const auto say = [&](bool differs, std::string_view change) {
      if (differs) merged_.changed.push_back(fmt::format("{}: {}", what, change));
    };
    for (const IpPrefix& own : was.addresses)
      say(std::ranges::count(is.addresses, own) == 0, fmt::format("removed the address {}", own));
    for (const IpPrefix& own : is.addresses)
      say(std::ranges::count(was.addresses, own) == 0, fmt::format("added the address {}", own));
    say(was.mtu != is.mtu, is.mtu ? fmt::format("mtu {}", *is.mtu) : "the default mtu");
    say(was.host != is.host && !was.host.empty(), "removed the host TAP " + was.host);
    say(was.host != is.host && !is.host.empty(), "added the host TAP " + is.host);
    constexpr std::array kModes = {"off", "loose", "strict"};
    say(was.rpf.mode != is.rpf.mode, fmt::format("rpf {}", kModes[is.rpf.mode]));
    say(was.rpf.by_default != is.rpf.by_default, fmt::format("rpf_default {}", is.rpf.by_default));
  }

  void MergePort(size_t number, uint16_t largest_mtu) {
    const PortConfig& was = running_.ports[number];
    const std::string what = KindAndName(was);
    const auto next = std::ranges::find(wanted_.ports, was.name, &PortConfig::name);
    // Its settings are meant for other hardware.
    if (next == wanted_.ports.end() || !IsSameHardware(was, *next)) return Keep(false, what);
    numbers_[next - wanted_.ports.begin()] = number;
    Keep(next->mac == was.mac, "'mac' of " + what);
    Keep(next->up == was.up, "'up' of " + what);
    Keep(next->mode == was.mode, "'mode' of " + what);
    InterfaceConfig& port = merged_.config.ports[number];
    port = *next;
    if (next->mtu != was.mtu && next->mtu.value_or(0) > largest_mtu) {
      Keep(false, fmt::format("'mtu' of {} to more than {}", what, largest_mtu));
      port.mtu = was.mtu;
    }
    Describe(what, was, port);
  }

  void MergeVlans() {
    std::vector<VlanConfig>& vlans = merged_.config.vlans;
    std::erase_if(vlans, [&](const VlanConfig& vlan) {
      return std::ranges::count(numbers_, vlan.port, &decltype(numbers_)::value_type::second) != 0;
    });
    std::vector<VlanConfig> former = running_.vlans;
    const Renames renames = RenamesBetween(running_.Devices(), wanted_.Devices());
    for (VlanConfig& vlan : former) {
      if (!renames.contains(vlan.name) ||
          std::ranges::count(vlans, vlan.name, &VlanConfig::name) != 0)
        continue;
      merged_.changed.push_back(
          fmt::format("vlan {}: renamed to {}", vlan.name, renames.at(vlan.name)));
      vlan.name = renames.at(vlan.name);
    }
    for (VlanConfig vlan : wanted_.vlans) {
      const auto port = numbers_.find(vlan.port);
      if (port == numbers_.end()) continue;  // It comes with its port.
      vlan.port = port->second;
      vlans.push_back(vlan);
      const auto was = std::ranges::find(former, vlan.name, &VlanConfig::name);
      const bool added = was == former.end();
      if (added || was->id != vlan.id || was->port != vlan.port) {
        merged_.changed.push_back(fmt::format("vlan {}: {} id {} on {}", vlan.name,
                                              added ? "added as" : "moved to", vlan.id,
                                              running_.ports[vlan.port].name));
      }
      Describe("vlan " + vlan.name, added ? VlanConfig() : *was, vlan);
    }
    for (const VlanConfig& vlan : former) {
      if (std::ranges::count(vlans, vlan.name, &VlanConfig::name) == 0)
        merged_.changed.push_back(fmt::format("vlan {}: removed", vlan.name));
    }
  }

  Status CheckClashes() const {
    const std::vector<const InterfaceConfig*> all = merged_.config.Interfaces();
    if (all.size() > kMostInterfaces)
      return Invalid("{}: with the ports that stay until a restart, there are too many VLANs",
                     all.back()->place.section);
    std::map<std::string, const InterfaceConfig*> users;
    Status status;
    const auto claim = [&](const InterfaceConfig* user, const std::string& what) {
      const InterfaceConfig* const first = users.try_emplace(what, user).first->second;
      if (first == user) return;
      status.Update(Invalid("{}: until a restart, both {} and {} would have {}",
                            (IsNew(user) ? user : first)->place.section, first->name, user->name,
                            what));
    };
    for (const PortConfig& port : merged_.config.ports) {
      if (!port.interface.empty()) claim(&port, "the kernel interface " + port.interface);
    }
    for (const InterfaceConfig* const interface : all) {
      claim(interface, "the name " + interface->name);
      if (!interface->host.empty()) claim(interface, "the kernel interface " + interface->host);
      for (const IpPrefix& own : interface->addresses) {
        if (!own.is_v6() || !own.address.IsLinkLocal())
          claim(interface, "the address " + ToString(own.address));
      }
    }
    return status;
  }

  bool IsNew(const InterfaceConfig* interface) const {
    return std::ranges::any_of(wanted_.Interfaces(),
                               [&](const InterfaceConfig* other) { return *other == *interface; });
  }

  const Config& running_;
  const Config& wanted_;
  MergedConfig merged_;
  std::map<size_t, size_t> numbers_;  // Of the wanted ports that are running, among those.
};

}  // namespace

StatusOr<MergedConfig> MergeConfig(const Config& running, const Config& wanted,
                                   const std::vector<uint16_t>& largest_mtus) {
  return ConfigMerger(running, wanted).Run(largest_mtus);
}

}  // namespace roost
