#include "daemon/control/wiring.h"

#include <algorithm>

#include "daemon/control/appliance.h"
#include "daemon/host/kernel_addresses.h"
#include "daemon/host/kernel_neighbours.h"

namespace roost {

Status Wiring::Start() {
  Apply();
  return connected_.AddNew();
}

bool Wiring::FollowInterfaces(const std::vector<Interface>& before) {
  const Interfaces& interfaces = appliance_.dataplane.interfaces;
  NextHopTable& table = appliance_.dataplane.tables.next_hops;
  bool changed = false;
  for (size_t id = 0; id < interfaces.span(); ++id) {
    const Interface& is = interfaces[id];
    const Interface was = id < before.size() ? before[id] : Interface();
    changed |= std::tie(was.present, was.host, was.addresses) !=
               std::tie(is.present, is.host, is.addresses);
    if (was.host != is.host) appliance_.statics.ForgetFromLinux(id);
    table.SetLink(id, is.present && table.link_up(is.port));
    if (is.present && (!was.present || was.name != is.name)) appliance_.statics.Join(id);
    for (const IpPrefix& own : is.addresses) {
      if (!was.Holds(own.address)) appliance_.neighbours.Announce(id, own.address);
    }
  }
  appliance_.groups.FollowInterfaces();
  appliance_.groups.FollowLinks();
  for (const Interface& was : before) {
    if (was.present && !interfaces.IsPresent(was.id)) appliance_.statics.Leave(was.id);
  }
  return changed;
}

void Wiring::Publish() {
  Dataplane& dataplane = appliance_.dataplane;
  Interfaces& interfaces = dataplane.interfaces;
  Config config = appliance_.config;
  std::erase_if(config.vlans, [&](const VlanConfig& vlan) { return hidden_.contains(vlan.name); });
  std::vector<Interface> before;
  before.reserve(interfaces.span());
  for (size_t id = 0; id < interfaces.span(); ++id) before.push_back(interfaces[id]);

  // A worker that finds a new VLAN then finds generation ids for it.
  size_t span = 0;
  for (const VlanConfig& vlan : config.vlans)
    span = std::max<size_t>(span, interfaces.Reserve(vlan.name).value_or(0) + 1);
  if (appliance_.generations.Widen(span)) appliance_.flows.Outdate(appliance_.rules.set());
  const std::vector<IpAddress> loopback = interfaces.loopback();
  interfaces.Publish(config, taken_);

  const bool changed = FollowInterfaces(before) || loopback != interfaces.loopback();
  changes_ += changed ? 1 : 0;
  if (changed && appliance_.mirror) appliance_.mirror->FollowInterfaces();
  connected_.AddNew().IgnoreError();  // Settle tries again.
  appliance_.routes.FailOver();
  appliance_.output.Flush();
  appliance_.taps.Follow(appliance_.config);
}

void Wiring::Apply(std::set<std::string> hidden) {
  hidden_ = std::move(hidden);
  Publish();
  // The TAPs are now those of the config.
  if (LookAtLinux().value_or(false)) Publish();
  if (!appliance_.config.HasHost() || std::exchange(watches_linux_, true)) return;
  Loop& loop = appliance_.loop;
  loop.Spawn(FollowKernelNeighbours(appliance_.taps, appliance_.statics, loop));
  loop.Spawn(WatchLinuxAddresses(loop, [this] {
    const StatusOr<bool> changed = LookAtLinux();
    if (!changed.ok()) LogWarning("{}", Message(changed.status()));
    if (changed.value_or(false)) {
      Publish();
      appliance_.loop.Spawn(SettleAfterLinux());
    }
    return changed.ok();
  }));
}

Task<> Wiring::Settle() {
  Transactions& transactions = appliance_.transactions;
  const uint64_t changes = changes_;
  Status status = connected_.AddNew();
  co_await transactions.WaitForWorkers();
  if (status.ok()) status = connected_.RemoveOld();
  if (!status.ok()) {
    LogError("the connected routes wait: {}", Message(status));
    appliance_.loop.Spawn(Retry());
  }
  // Only now does no worker have the former addresses, which `to self` asks about.
  RuleSet& rules = appliance_.rules.set();
  if (changes > settled_ && rules.Needs(kReadsFacts)) appliance_.flows.Outdate(rules);
  settled_ = std::max(settled_, changes);
  while (appliance_.routes.failing_over())
    co_await appliance_.loop.Sleep(std::chrono::microseconds(200));
  co_await transactions.WaitForWorkers();
}

Task<> Wiring::Retry() {
  do {
    co_await appliance_.loop.Sleep(std::chrono::seconds(1));
  } while (!connected_.AddNew().ok() || !connected_.RemoveOld().ok());
}

Task<> Wiring::SettleAfterLinux() {
  co_await Settle();
  const Mutex::Guard guard = co_await appliance_.transactions.Lock();
  co_await appliance_.rules.CountInactive();
  const Status status = co_await appliance_.links.Want(appliance_.config, taken_);
  if (!status.ok()) LogWarning("{}", Message(status));
}

StatusOr<bool> Wiring::LookAtLinux() {
  const Interfaces& interfaces = appliance_.dataplane.interfaces;
  LinuxAddresses found;
  if (appliance_.config.HasHost()) {
    ASSIGN_OR_RETURN(found, ReadLinuxAddresses(appliance_.taps, interfaces));
  }
  if (!appliance_.config.kernel_addresses) {
    found.erase("lo");
    WarnOf(std::exchange(found, {}));
  }
  if (found == taken_) return false;
  for (const auto& [name, addresses] : found) {
    for (const IpPrefix& own : addresses) {
      if (std::ranges::count(taken_[name], own) == 0)
        LogInfo("{} has gained the address {}", name, own);
    }
  }
  for (const auto& [name, addresses] : taken_) {
    for (const IpPrefix& own : addresses) {
      if (!found.contains(name) || std::ranges::count(found.at(name), own) == 0)
        LogInfo("{} has lost the address {}", name, own);
    }
  }
  taken_ = std::move(found);
  return true;
}

void Wiring::WarnOf(const LinuxAddresses& found) {
  const Interfaces& interfaces = appliance_.dataplane.interfaces;
  std::set<IpAddress> foreign;
  for (const auto& [tap, addresses] : found) {
    const InterfaceId port = interfaces.Find(interfaces.PortBehind(tap)).value_or(0);
    for (const IpPrefix& own : addresses) {
      if (interfaces.OwnerOf(own.address, port)) continue;
      foreign.insert(own.address);
      if (warned_of_.contains(own.address)) continue;
      LogWarning(
          "Linux holds the address {} on {}, and Roost does not answer for it; put it in the "
          "config, or set [kernel] addresses = true",
          own, tap);
    }
  }
  warned_of_ = std::move(foreign);
}

}  // namespace roost
