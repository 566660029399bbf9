#include "daemon/dataplane/dataplane.h"

namespace roost {

Dataplane::Dataplane(const Config& config, Hardware hardware)
    : Hardware(std::move(hardware)),
      isa(config.isa),
      interfaces(config, ports),
      rcu(config.workers.size()),
      tables(config, rcu),
      openings(config.workers.size()),
      counters(config.workers.size() + 1),
      idle_sleep(config.idle_sleep),
      icmp_errors_per_second(config.icmp_errors_per_second) {}

Dataplane::~Dataplane() {
  for (size_t kind = 0; kind < Punt::kKinds; ++kind) {
    for (Punt punt{}; inbox.punts(static_cast<Punt::Kind>(kind)).Pop({&punt, 1}) == 1;) {
      rte_pktmbuf_free(punt.packet);
    }
  }
}

}  // namespace roost
