// DPDK, the ports, the tables and the queues between threads: all that workers and the control
// thread share.
#pragma once

#include <atomic>
#include <chrono>
#include <memory>
#include <vector>

#include "daemon/base/config.h"
#include "daemon/dataplane/capture.h"
#include "daemon/dataplane/counters.h"
#include "daemon/dataplane/inbox.h"
#include "daemon/dataplane/interfaces.h"
#include "daemon/dataplane/rcu.h"
#include "daemon/dataplane/tables.h"
#include "daemon/ports/eal.h"
#include "daemon/ports/packet_pool.h"
#include "daemon/ports/port.h"

namespace roost {

// Packets that may wait for a neighbour's answer.
inline constexpr size_t kMostHeldPackets = 2048;

// Fills in the CPUs that the config leaves open.
Config WithCpus(Config config);

// The ports with their buffers, opened and started.
struct Hardware {
  // `config` has its CPUs. Starts DPDK first, unless the caller has.
  static StatusOr<Hardware> Open(const Config& config, bool start_eal = true);

  std::unique_ptr<Eal> eal;
  std::unique_ptr<PacketPool> pool;
  std::vector<std::unique_ptr<Port>> ports;
};

struct Dataplane : Hardware {
  Dataplane(const Config& config, Hardware hardware);
  ~Dataplane();

  size_t workers() const { return counters.size() - 1; }
  Counters& control_counters() { return counters.back(); }

  const Isa isa;
  Interfaces interfaces;
  Rcu rcu;
  Tables tables;
  Inbox inbox;
  Captures captures;
  std::vector<Counters> counters;  // The workers', and then the control thread's.

  // Settings that change while workers run. They order nothing.
  std::atomic<std::chrono::microseconds> idle_sleep;
  std::atomic<uint32_t> icmp_errors_per_second;
};

}  // namespace roost
