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
      openings(config.workers.size()),
      counters(config.workers.size() + 1),
      idle_sleep(config.idle_sleep),
      icmp_errors_per_second(config.icmp_errors_per_second) {}

}  // namespace roost
