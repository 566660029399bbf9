// DPDK, the ports, the tables and the queues between threads: all that workers and the control
// thread share.
#pragma once

#include <atomic>
#include <chrono>
#include <functional>
#include <memory>
#include <vector>

#include "daemon/base/config.h"
#include "daemon/dataplane/capture.h"
#include "daemon/dataplane/counters.h"
#include "daemon/dataplane/hardware.h"
#include "daemon/dataplane/host_flows.h"
#include "daemon/dataplane/inbox.h"
#include "daemon/dataplane/interfaces.h"
#include "daemon/dataplane/rcu.h"
#include "daemon/dataplane/requests.h"
#include "daemon/dataplane/sampler.h"
#include "daemon/dataplane/snapshot.h"
#include "daemon/dataplane/tables.h"

namespace roost {

// A packet whose rule has `log`.
struct LoggedMatch {
  FlowTuple flow;
  PacketTraits traits;
  uint32_t priority;
  uint16_t length;
  Verdict verdict;
  bool continues;
};

struct Dataplane : Hardware {
  Dataplane(const Config& config, Hardware hardware);

  const Snapshot& snapshot() const {
    return *snapshot_.load(std::memory_order_acquire);  // Pairs with PublishSnapshot.
  }

  size_t workers() const { return counters.size() - 1; }
  Counters& control_counters() { return counters.back(); }

  // The sum over all threads.
  template <typename Pick>
  uint64_t Total(const Pick& pick) const {
    uint64_t total = 0;
    for (const Counters& own : counters) total += std::invoke(pick, own).Read();
    return total;
  }

  // The packets that workers hold.
  uint64_t Waiting(Counters::Holds Counters::* holds) const {
    // In this order, or a packet could seem to have left before it came.
    const uint64_t released = Total([&](const Counters& own) { return (own.*holds).released; });
    return Total([&](const Counters& own) { return (own.*holds).held; }) - released;
  }

  // For the control thread, which then frees the frame.
  void NoteDrop(const rte_mbuf* packet, const DropInfo& drop) {
    control_counters().CountDrop(drop.reason);
    captures.OfferDropped(packet, drop);
  }

  const Isa isa;
  Rcu rcu;
  Tables tables;
  Interfaces interfaces;
  Inbox inbox;
  HostFlows host_flows;
  Requests requests;
  Captures captures;
  SampleQueues samples;
  Ring<LoggedMatch> logged{256};
  std::vector<Counters> counters;  // The workers', and then the control thread's.

  // Settings that change while workers run. They order nothing.
  std::atomic<std::chrono::microseconds> idle_sleep;
  std::atomic<uint32_t> icmp_errors_per_second;

 private:
  void PublishSnapshot();

  std::shared_ptr<const Snapshot> owned_snapshot_;
  alignas(kCacheLine) std::atomic<const Snapshot*> snapshot_;
};

}  // namespace roost
