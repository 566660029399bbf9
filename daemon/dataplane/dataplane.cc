#include "daemon/dataplane/dataplane.h"

#include <rte_errno.h>

#include <algorithm>

#include "lib/base/footprint.h"

namespace roost {
namespace {

constexpr unsigned kPoolCache = 256;

// Enough for every queue to be full at once, so that a flood in one place starves no other.
unsigned BuffersFor(const std::vector<std::unique_ptr<Port>>& ports, size_t workers) {
  size_t buffers = Punt::kKinds * Inbox::kPuntsEach + kMostHeldPackets +
                   Captures::kMost * Capture::kQueued + (workers + 1) * 2 * kPoolCache;
  for (const auto& port : ports) {
    // af_packet copies, and so holds no buffers.
    const bool holds = port->config().driver != PortConfig::Driver::kAfPacket;
    buffers += Port::kHandOffSize + (holds ? 2UL * Port::kDescriptors * port->queues() : 0);
  }
  return buffers;
}

size_t BufferSize(const std::vector<std::unique_ptr<Port>>& ports) {
  constexpr size_t kAroundPacket = 128;  // Ethernet, two tags, and af_packet's own header.
  size_t room = RTE_MBUF_DEFAULT_DATAROOM;
  for (const auto& port : ports) room = std::max(room, port->mtu() + kAroundPacket);
  return RTE_PKTMBUF_HEADROOM + RTE_ALIGN_CEIL(room, 1024);
}

}  // namespace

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

  const unsigned buffers = BuffersFor(hardware.ports, config.workers.size());
  const size_t size = BufferSize(hardware.ports);
  options.memory = DpdkMemoryFor(buffers, size);
  if (start_eal) {
    ASSIGN_OR_RETURN(hardware.eal, Eal::Start(options));
  }
  hardware.pool.reset(
      rte_pktmbuf_pool_create("packets", buffers, kPoolCache, 0, size, SOCKET_ID_ANY));
  if (!hardware.pool) {
    return Failed("cannot make {} packet buffers: {}", buffers, rte_strerror(rte_errno));
  }
  for (const auto& port : hardware.ports) {
    RETURN_IF_ERROR(At("port " + port->config().name, port->Start(hardware.pool.get())));
  }
  return hardware;
}

Dataplane::Dataplane(const Config& config, Hardware hardware)
    : Hardware(std::move(hardware)),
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
