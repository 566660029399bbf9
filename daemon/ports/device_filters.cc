#include "daemon/ports/device_filters.h"

#include <rte_ethdev.h>

#include <algorithm>
#include <array>

#include "daemon/base/log.h"
#include "daemon/ports/dpdk_result.h"
#include "daemon/ports/drivers.h"
#include "lib/net/discovery.h"
#include "lib/net/link_control.h"

namespace roost {
namespace {

constexpr std::string_view kTrustIt =
    "for a virtual function, on its host: ip link set PARENT vf N trust on";

// In DPDK's form, which wants them writable.
std::vector<rte_ether_addr> GroupsOf(const WantedFrames& wanted, bool for_host) {
  // All nodes and all routers. For Linux also those of OSPF, RIP, VRRP, Babel and DHCPv6.
  constexpr std::array kAlways = {"ff02::1", "ff02::2"};
  constexpr std::array kOfHost = {
      "224.0.0.1", "224.0.0.2", "224.0.0.5", "224.0.0.6", "224.0.0.9", "224.0.0.18", "224.0.0.111",
      "ff02::5",   "ff02::6",   "ff02::9",   "ff02::12",  "ff02::1:6", "ff02::1:2"};
  std::vector<rte_ether_addr> groups;
  const auto add_mac = [&](const MacAddress& mac) {
    const auto address = LoadRaw<rte_ether_addr>(&mac);
    const auto same = [&](const auto& other) { return LoadRaw<MacAddress>(&other) == mac; };
    if (std::ranges::none_of(groups, same)) groups.push_back(address);
  };
  const auto add = [&](const IpAddress& group) { add_mac(MulticastMacOf(group)); };
  if (wanted.has_lacp) add_mac(kSlowProtocolsGroup);
  add(SolicitedNodeOf(wanted.link_local));
  for (const IpAddress& own : wanted.ipv6_addresses) add(SolicitedNodeOf(own));
  for (const char* group : kAlways) add(*ParseAddress(group));
  for (const char* group : std::span(kOfHost).first(for_host ? kOfHost.size() : 0))
    add(*ParseAddress(group));
  if (for_host) add_mac(kLldpGroup);
  return groups;
}

StatusOr<Multicast> PassGroups(uint16_t device, const WantedFrames& wanted) {
  // The list comes too, since the host of a virtual function may silently ignore a request for all.
  // It comes first, since with some drivers it ends that mode.
  std::vector<rte_ether_addr> groups = GroupsOf(wanted, wanted.has_host);
  int listed = rte_eth_dev_set_mc_addr_list(device, groups.data(), groups.size());
  const bool is_partial = listed != 0 && listed != -ENOTSUP;
  if (is_partial && wanted.has_host) {
    groups = GroupsOf(wanted, false);
    listed = rte_eth_dev_set_mc_addr_list(device, groups.data(), groups.size());
  }
  if (listed == 0 && rte_eth_allmulticast_get(device) == 1) {
    if (const int result = rte_eth_allmulticast_disable(device); result != -ENOTSUP)
      RETURN_IF_ERROR(Check(result, "filter multicast"));
  }
  const int all = rte_eth_allmulticast_enable(device);
  if (is_partial && (all == 0 || listed == 0)) {
    LogWarning("{}: the card refuses the multicast groups of {}; if those fail, {}", wanted.place,
               listed == 0 ? "routing protocols" : "IPv6 discovery", kTrustIt);
  }
  if (all == 0) return Multicast::kAll;
  if (listed == 0) return Multicast::kListed;
  const int promiscuous = rte_eth_promiscuous_enable(device);
  if (promiscuous == 0) return Multicast::kPromiscuous;
  if (all == -ENOTSUP && listed == -ENOTSUP && promiscuous == -ENOTSUP)
    return Multicast::kUnfiltered;
  if (wanted.ipv6_addresses.empty()) return Multicast::kNone;
  return Invalid("IPv6 needs {} multicast groups, and the card refuses them ({}); {}",
                 groups.size(), std::strerror(-listed), kTrustIt);
}

Status PassOwnAddress(uint16_t device, const MacAddress& mac) {
  rte_ether_addr address{};
  RETURN_IF_ERROR(Check(rte_eth_macaddr_get(device, &address), "read the MAC address"));
  if (LoadRaw<MacAddress>(&address) == mac) return OkStatus();
  StoreRaw(&address, mac);
  const int result = rte_eth_dev_default_mac_addr_set(device, &address);
  // A host that refuses the address would only pretend to grant promiscuous mode.
  if (result == 0 || (rte_eth_promiscuous_enable(device) == 0 && result == -ENOTSUP))
    return OkStatus();
  return Invalid("the card refuses the MAC address {} ({}); leave 'mac' out, or {}", mac,
                 std::strerror(-result), kTrustIt);
}

Status PassVlans(uint16_t device, const std::vector<uint16_t>& vlans) {
  // A tag that only carries a priority. Most cards pass those unasked, and some refuse the request.
  if (const Status zero = Check(rte_eth_dev_vlan_filter(device, 0, 1), "pass VLAN 0"); !zero.ok())
    LogDebug("{}", Message(zero));
  for (const uint16_t vlan : vlans) {
    if (const int result = rte_eth_dev_vlan_filter(device, vlan, 1); result != 0) {
      return Invalid("the card refuses VLAN {} ({}); remove that [[vlan]], or {}", vlan,
                     std::strerror(-result), kTrustIt);
    }
  }
  return OkStatus();
}

}  // namespace

WantedFrames WantedFrames::Of(const Config& config, size_t port, const LinuxAddresses& taken) {
  WantedFrames wanted = {"port " + config.ports[port].name};
  if (const std::string& bond = config.ports[port].bond; !bond.empty()) {
    port = std::ranges::find(config.ports, bond, &PortConfig::name) - config.ports.begin();
    wanted.has_lacp = config.ports[port].mode == BondMode::kLacp;
  }
  const auto want_all = [&](const std::vector<IpPrefix>& addresses) {
    for (const IpPrefix& own : addresses) {
      if (own.is_v6()) wanted.ipv6_addresses.push_back(own.address);
    }
  };
  const auto want = [&](const InterfaceConfig& interface) {
    wanted.has_host |= !interface.host.empty();
    want_all(interface.addresses);
    if (taken.contains(interface.host)) want_all(taken.at(interface.host));
  };
  want(config.ports[port]);
  for (const VlanConfig& vlan : config.vlans) {
    if (vlan.port != port) continue;
    want(vlan);
    wanted.vlans.push_back(vlan.id);
  }
  return wanted;
}

StatusOr<bool> StartVlanFilter(uint16_t device) {
  rte_eth_dev_info info{};
  RETURN_IF_ERROR(Check(rte_eth_dev_info_get(device, &info), "query the device"));
  if ((info.rx_offload_capa & RTE_ETH_RX_OFFLOAD_VLAN_FILTER) == 0 ||
      DriverTraits::Of(info.driver_name).filter_loses_untagged) {
    return false;
  }
  RETURN_IF_ERROR(Check(rte_eth_dev_set_vlan_offload(device, RTE_ETH_VLAN_FILTER_OFFLOAD),
                        "start the VLAN filter"));
  return true;
}

Status StopPassingVlan(uint16_t device, uint16_t vlan) {
  return Check(rte_eth_dev_vlan_filter(device, vlan, 0), fmt::format("remove VLAN {}", vlan));
}

std::string_view ToString(Multicast multicast) {
  constexpr std::array kNames = {"all", "listed", "promiscuous", "unfiltered", "none"};
  return kNames[static_cast<size_t>(multicast)];
}

StatusOr<Multicast> ProgramFilters(uint16_t device, const WantedFrames& wanted, bool vlan_filter) {
  RETURN_IF_ERROR(PassOwnAddress(device, wanted.mac));
  if (vlan_filter) RETURN_IF_ERROR(PassVlans(device, wanted.vlans));
  return PassGroups(device, wanted);
}

}  // namespace roost
