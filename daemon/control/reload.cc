#include "daemon/control/reload.h"

#include <algorithm>

#include "daemon/base/config_merge.h"
#include "daemon/base/requester.h"
#include "daemon/tables/flow_change.h"
#include "lib/base/memory.h"
#include "lib/base/text.h"

namespace roost {
namespace {

// Of the ports, the VLANs and the TAPs.
class WiringChange : public Change {
 public:
  WiringChange(Appliance& appliance, const Config& next)
      : appliance_(appliance),
        next_(next),
        renames_(RenamesBetween(appliance.config.Devices(), next.Devices())) {}

  Task<Status> Prepare() override {
    CO_RETURN_IF_ERROR(CheckMtus());
    CO_RETURN_IF_ERROR(co_await CheckRenames());
    CO_RETURN_IF_ERROR(co_await NumberVlans());
    CO_RETURN_IF_ERROR(appliance_.taps.Open(next_));
    // Until the change is through, the cards pass the VLANs of both.
    Config both = next_;
    std::ranges::copy_if(appliance_.config.vlans, std::back_inserter(both.vlans),
                         [&](const VlanConfig& vlan) { return !HasTagOf(next_, vlan); });
    co_return co_await appliance_.links.Want(both, appliance_.wiring.taken());
  }

  Task<> Record(Journal& journal) override {
    if (next_.Devices() != appliance_.config.Devices()) journal.ports = next_.Devices();
    journal.renames = renames_;
    co_return;
  }

  void Publish() override {
    for (const VlanConfig& vlan : next_.vlans) {
      const std::vector<VlanConfig>& before = appliance_.config.vlans;
      const auto was = std::ranges::find(before, vlan.name, &VlanConfig::name);
      if (was != before.end() && (was->id != vlan.id || was->port != vlan.port))
        moved_.insert(vlan.name);
    }
    for (const auto& [from, to] : renames_) appliance_.dataplane.interfaces.Rename(from, to);
    appliance_.groups.FollowRenames(renames_);
    appliance_.statics.FollowRenames(renames_);
    Config& config = appliance_.config;
    config.ports = next_.ports;
    config.vlans = next_.vlans;
    config.kernel_addresses = next_.kernel_addresses;
    for (const auto& port : appliance_.dataplane.ports) {
      port->SetStatedMtu(next_.ports[port->id()].mtu);
      port->FollowMtu();
    }
    appliance_.taps.Commit();
    appliance_.wiring.Apply(moved_);
  }

  Task<> Finish() override {
    if (!moved_.empty()) appliance_.wiring.Apply();
    co_await appliance_.wiring.Settle();
    co_await appliance_.rules.CountInactive();
    co_await NarrowFilters();
    co_await appliance_.taps.Prune(appliance_.config);
  }

  Task<> Abandon() override {
    appliance_.taps.Abandon();
    co_await NarrowFilters();
  }

  bool grows() const override { return next_.vlans.size() > appliance_.config.vlans.size(); }

 private:
  static bool HasTagOf(const Config& config, const VlanConfig& vlan) {
    return std::ranges::any_of(config.vlans, [&](const VlanConfig& other) {
      return other.id == vlan.id && other.port == vlan.port;
    });
  }

  Status CheckMtus() const {
    for (const auto& port : appliance_.dataplane.ports) {
      const PortConfig& stated = next_.ports[port->id()];
      if (!port->kernel() || stated.mtu == port->config().mtu) continue;
      RETURN_IF_ERROR(At(fmt::format("{}: port {}", stated.place.mtu, stated.name),
                         CheckKernelMtu(stated, *port->kernel())));
    }
    return OkStatus();
  }

  // Rules know a port by its number, and a VLAN cannot have two.
  Task<Status> CheckRenames() {
    if (renames_.empty()) co_return OkStatus();
    const Interfaces::Numbers named = co_await appliance_.rules.NamedInterfaces();
    for (const auto& [from, to] : renames_) {
      const std::optional<InterfaceId> id = appliance_.dataplane.interfaces.NumberOf(to);
      if (id ? named[*id] : std::ranges::count(appliance_.rules.absent_ports, to) != 0) {
        co_return Invalid("{}: {} cannot be renamed to {} while rules name both; restart instead",
                          Escape(next_.path), from, to);
      }
    }
    co_return OkStatus();
  }

  Task<Status> NumberVlans() {
    Interfaces& interfaces = appliance_.dataplane.interfaces;
    std::vector<const VlanConfig*> lacking;
    Interfaces::Numbers in_use;
    for (const VlanConfig& vlan : next_.vlans) {
      if (std::ranges::count(renames_, vlan.name, &Renames::value_type::second) != 0) continue;
      const std::optional<InterfaceId> id = interfaces.Reserve(vlan.name);
      if (id) in_use.set(*id);
      if (!id) lacking.push_back(&vlan);
    }
    if (!lacking.empty()) in_use |= co_await appliance_.rules.NamedInterfaces();
    for (const VlanConfig* const vlan : lacking) {
      const std::optional<InterfaceId> id =
          std::ranges::count(appliance_.rules.absent_ports, vlan->name) == 0
              ? interfaces.Reserve(vlan->name, &in_use)
              : std::nullopt;
      if (!id) {
        co_return Exhausted(
            "{}: with those that are running and those that rules name, there would be more than "
            "{} ports and VLANs; restart instead",
            vlan->place.section, kMostInterfaces);
      }
      in_use.set(*id);
    }
    co_return OkStatus();
  }

  Task<> NarrowFilters() {
    const Status status =
        co_await appliance_.links.Want(appliance_.config, appliance_.wiring.taken());
    if (!status.ok()) LogWarning("{}", Message(status));
  }

  Appliance& appliance_;
  const Config& next_;
  Renames renames_;
  std::set<std::string> moved_;
};

Task<Status> ApplyConfig(Appliance& appliance, const Config& next) {
  Config& config = appliance.config;
  FlowChange::Options options = {.settings = next.flows};
  if (next.flows.capacity != config.flows.capacity) options.capacity = next.flows.capacity;
  FlowChange flows(appliance.flows, options);
  WiringChange wiring(appliance, next);
  std::vector<Change*> changes;
  if (next.flows != config.flows) changes.push_back(&flows);
  // A TAP that has been removed by hand comes back.
  if (next.ports != config.ports || next.vlans != config.vlans || next.HasHost() ||
      config.HasHost())
    changes.push_back(&wiring);
  if (!changes.empty())
    CO_RETURN_IF_ERROR(
        co_await appliance.transactions.RunAll(changes, Transactions::Mode::kDurable));

  config = next;
  appliance.flows.configured_capacity = config.flows.capacity;
  appliance.neighbours.Configure(config.neighbours);
  Dataplane& dataplane = appliance.dataplane;
  dataplane.tables.SetLimits(config.ConnectionLimits());
  dataplane.idle_sleep = config.idle_sleep;
  dataplane.icmp_errors_per_second = config.icmp_errors_per_second;
  SetLogLevel(config.log_level);
  appliance.sflow.Configure();
  co_await appliance.transactions.WaitForWorkers();
  co_return OkStatus();
}

Task<StatusOr<Reloaded>> ReadAndApply(Appliance& appliance) {
  StatusOr<Config> wanted;
  const auto load = [&wanted, path = appliance.config.path] { wanted = LoadConfig(path); };
  co_await appliance.loop.WaitForDisk(load);
  CO_RETURN_IF_ERROR(wanted.status());
  std::vector<uint16_t> largest_mtus;
  largest_mtus.reserve(appliance.dataplane.ports.size());
  for (const auto& port : appliance.dataplane.ports) largest_mtus.push_back(port->LargestMtu());
  CO_ASSIGN_OR_RETURN(const MergedConfig merged,
                      MergeConfig(appliance.config, *wanted, largest_mtus));
  Reloaded reloaded = {merged.changed, merged.restart, merged.config.warnings};
  CO_RETURN_IF_ERROR(co_await ApplyConfig(appliance, merged.config));
  co_return reloaded;
}

}  // namespace

Task<StatusOr<Reloaded>> Reload(Appliance& appliance, std::string requester) {
  // One at a time, or one that waits for a transaction would end after a later one that need not.
  const Mutex::Guard guard = co_await appliance.reloading.Lock();
  StatusOr<Reloaded> reloaded;
  try {
    reloaded = co_await ReadAndApply(appliance);
  } catch (const std::bad_alloc&) {
    reloaded = memory::Shortage();
  }
  if (!reloaded.ok()) {
    LogError("{}; keeping the old config", Message(reloaded.status()));
    co_return reloaded;
  }
  for (const std::string& warning : reloaded->warnings) LogWarning("{}", warning);
  for (const std::string& change : reloaded->changed) LogInfo("changed {}", change);
  for (const std::string& what : reloaded->restart)
    LogWarning("the change of {} needs a restart", what);
  LogChange("reloaded " + Escape(appliance.config.path),
            fmt::format("{} changed", reloaded->changed.size()), requester);
  co_return reloaded;
}

}  // namespace roost
