#include "daemon/host/policy_routing.h"

#include <linux/rtnetlink.h>

#include <algorithm>

namespace roost {
namespace {

using Policy = LinuxNetwork::Policy;

// Just before the rule for the main table.
constexpr uint32_t kFirstPolicy = 32'700;

uint32_t TableBehind(uint32_t link) { return 114'000'000 + link; }

Policy MainWithoutDefault(bool is_v6) {
  return {is_v6, kFirstPolicy, RT_TABLE_MAIN, std::nullopt, true};
}
Policy MainThroughTaps(bool is_v6) {
  return {is_v6, kFirstPolicy + 1, RT_TABLE_MAIN, std::nullopt, false, true};
}
Policy IntoRoost(bool is_v6, uint32_t link, const std::optional<IpAddress>& source = {}) {
  return {is_v6, kFirstPolicy + 2, TableBehind(link), source};
}

}  // namespace

Status PolicyRouting::RemovePolicies(uint32_t link, bool is_last, LinuxNetwork& network) {
  Status status;
  for (const bool is_v6 : {false, true}) {
    status.Update(network.RemovePolicies(IntoRoost(is_v6, link)));
    if (!is_last) continue;
    status.Update(network.RemovePolicies(MainWithoutDefault(is_v6)));
    status.Update(network.RemovePolicies(MainThroughTaps(is_v6)));
  }
  return status;
}

Status PolicyRouting::Start(bool is_v6, bool mirrors_main, LinuxNetwork& network) {
  ASSIGN_OR_RETURN(const std::vector<KernelMessage> earlier, network.Policies(is_v6));
  for (const KernelMessage& policy : earlier) {
    if (policy.id == TableBehind(link_)) sources_.insert(policy.prefix.address);
  }
  RETURN_IF_ERROR(network.AddDefaultRoute(is_v6, TableBehind(link_), link_));
  RETURN_IF_ERROR(network.AddPolicy(MainWithoutDefault(is_v6)));
  return mirrors_main ? network.RemovePolicies(MainThroughTaps(is_v6))
                      : network.AddPolicy(MainThroughTaps(is_v6));
}

Status PolicyRouting::Follow(const std::set<IpAddress>& sources, bool mirrors_main,
                             LinuxNetwork& network) {
  Status status;
  for (const bool is_v6 : {false, true}) {
    if (started_[is_v6]) continue;
    const Status started = Start(is_v6, mirrors_main, network);
    started_[is_v6] = started.ok();
    if (std::ranges::count(sources, is_v6, &IpAddress::is_v6) != 0) status.Update(started);
  }
  std::erase_if(sources_, [&](const IpAddress& source) {
    return !sources.contains(source) &&
           network.RemovePolicies(IntoRoost(source.is_v6(), link_, source)).ok();
  });
  for (const IpAddress& source : sources) {
    if (sources_.contains(source) || !started_[source.is_v6()]) continue;
    RETURN_IF_ERROR(network.AddPolicy(IntoRoost(source.is_v6(), link_, source)));
    sources_.insert(source);
  }
  return status;
}

}  // namespace roost
