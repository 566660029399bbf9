#include "daemon/dataplane/dataplane.h"

namespace roost {

Dataplane::Dataplane(const Config& config, Hardware hardware)
    : Hardware(std::move(hardware)),
      isa(config.isa),
      rcu(config.workers.size()),
      tables(config, rcu),
      interfaces(config, ports, tables.reclaimer),
      inbox(ports.size()),
      host_flows(tables.next_hops),
      requests(config.workers.size()),
      counters(config.workers.size() + 1),
      idle_sleep(config.idle_sleep),
      icmp_errors_per_second(config.icmp_errors_per_second) {
  PublishSnapshot();
  tables.reclaimer.SetRoot([this] { PublishSnapshot(); });
}

void Dataplane::PublishSnapshot() {
  const auto next = std::make_shared<Snapshot>(Snapshot{.interfaces = &interfaces.table(),
                                                        .rules = &*tables.rules,
                                                        .connections = tables.connections,
                                                        .limits = tables.connection_limits,
                                                        .balances = tables.balances});
  next->sets.reserve(tables.sets.size());
  for (const AddressSet* const set : tables.sets)
    next->sets.push_back(set != nullptr ? set->Read() : SetTables::value_type());
  ForBothFamilies([&](auto family) {
    const auto& flows = tables.flows[family];
    next->families[family] = {&tables.fibs[family].Read(),
                              flows.in_use || flows.overlay != nullptr ? &*flows.table : nullptr,
                              flows.has_configured || flows.overlay != nullptr, flows.overlay};
  });
  snapshot_.store(next.get(), std::memory_order_release);
  if (auto old = std::exchange(owned_snapshot_, next)) tables.reclaimer.Retire(std::move(old));
}

}  // namespace roost
