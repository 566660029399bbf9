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
#include "daemon/dataplane/hardware.h"
#include "daemon/dataplane/host_flows.h"
#include "daemon/dataplane/inbox.h"
#include "daemon/dataplane/interfaces.h"
#include "daemon/dataplane/openings.h"
#include "daemon/dataplane/rcu.h"
#include "daemon/dataplane/tables.h"

namespace roost {

struct Dataplane : Hardware {
  Dataplane(const Config& config, Hardware hardware);

  size_t workers() const { return counters.size() - 1; }
  Counters& control_counters() { return counters.back(); }

  const Isa isa;
  Rcu rcu;
  Tables tables;
  Interfaces interfaces;
  Inbox inbox;
  HostFlows host_flows;
  Openings openings;
  Captures captures;
  std::vector<Counters> counters;  // The workers', and then the control thread's.

  // Settings that change while workers run. They order nothing.
  std::atomic<std::chrono::microseconds> idle_sleep;
  std::atomic<uint32_t> icmp_errors_per_second;
};

}  // namespace roost
