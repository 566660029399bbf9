#include "daemon/dataplane/dataplane.h"

#include <algorithm>

namespace roost {

Config WithCpus(Config config) {
  const std::vector<int> allowed = AllowedCpus();
  if (!config.control) config.control = allowed.front();
  if (config.workers.empty()) {
    const auto other =
        std::ranges::find_if(allowed, [&](int cpu) { return cpu != config.control; });
    config.workers = {other != allowed.end() ? *other : *config.control};
  }
  return config;
}

StatusOr<Hardware> Hardware::Open(const Config& config, bool start_eal) {
  Hardware hardware;
  Eal::Options options = {.cpu = config.control.value_or(0), .arguments = config.eal};
  for (const PortConfig& port : config.ports) {
    auto planned = Port::Plan(port, hardware.ports.size(), config.workers.size());
    if (!planned.ok()) return At("port " + port.name, planned.status());
    hardware.ports.push_back(*std::move(planned));
    if (IsPciAddress(port.device)) options.pci_devices.push_back(port.device);
  }

  // Enough for every queue to be full at once, so that a flood in one place starves no other.
  hardware.pool = std::make_unique<PacketPool>(
      hardware.ports, Punt::kKinds * Inbox::kPuntsEach + kMostHeldPackets +
                          Captures::kMost * Capture::kQueued +
                          (config.workers.size() + 1) * 2 * PacketPool::kCached);
  options.memory = hardware.pool->heap_bytes();
  if (start_eal) {
    ASSIGN_OR_RETURN(hardware.eal, Eal::Start(options));
  }
  RETURN_IF_ERROR(hardware.pool->Create());
  for (const auto& port : hardware.ports) {
    RETURN_IF_ERROR(At("port " + port->config().name, port->Start(hardware.pool->get())));
  }
  return hardware;
}

Dataplane::Dataplane(const Config& config, Hardware hardware)
    : Hardware(std::move(hardware)),
      isa(config.isa),
      interfaces(config, ports),
      rcu(config.workers.size()),
      tables(config, rcu),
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
