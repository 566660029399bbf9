// Everything that workers look packets up in. The control thread is the only writer.
#pragma once

#include <atomic>
#include <memory>

#include "daemon/base/config.h"
#include "daemon/ports/ring.h"
#include "lib/balance/pins.h"
#include "lib/classify/flow_table.h"
#include "lib/classify/rule_set.h"
#include "lib/route/fib.h"
#include "lib/route/next_hop_table.h"
#include "lib/track/connection_table.h"

namespace roost {

// Gateways and static neighbours, which are never evicted.
inline constexpr size_t kMostPinnedNeighbours = 65'536;

template <typename Family>
struct SharedFlows {
  SharedFlows(Reclaimer& reclaimer, uint64_t capacity, const cuckoo::Options& options)
      : table(reclaimer, std::make_unique<FlowTable<Family>>(FlowBuckets(capacity, options),
                                                             SecretSeed(), options)) {}

  // Null while there is nothing to find.
  const FlowTable<Family>* Read() const {
    // A hint. A change is acknowledged only after a grace period, so it needs no ordering.
    return in_use.load(std::memory_order_relaxed) ? &table.Read() : nullptr;
  }

  Published<FlowTable<Family>> table;
  std::atomic<bool> in_use = false;
  std::atomic<bool> has_configured = false;  // A hint too.
};

// The pins, and the queues in which workers ask for new ones.
struct SharedPins : balance::Pins {
  template <typename Family>
  struct Queue : Ring<balance::Claimed<Family>> {
    Queue() : Ring<balance::Claimed<Family>>(1 << 18) {}
  };

  using Pins::Pins;

  PerFamily<Queue> asked;
};

struct Tables {
  // One digest of a flow, under `salt`, serves its table and the choice of its path.
  Tables(const Config& config, GracePeriods& readers, uint64_t salt = SecretSeed())
      : reclaimer(&readers),
        fibs(std::in_place, reclaimer, config.isa),
        // Twice the limits, for numbers that wait out a grace period.
        next_hops(reclaimer, config.isa, 2 * (config.neighbours.capacity + kMostPinnedNeighbours),
                  salt),
        flows(std::in_place, reclaimer, config.flows.capacity, config.FlowOptions(salt)),
        rules(reclaimer, std::make_unique<RuleSet>(reclaimer, config.isa, config.workers.size())),
        connection_limits(config.connections.limits) {}

  // The rules first: a transaction publishes flows before rules, so a packet that finds the rules
  // gone finds the flows that took their place.
  template <typename Family>
  bool Filters(Family family) const {
    return !rules.Read().empty() || flows[family].in_use.load(std::memory_order_relaxed);
  }

  track::Moment Now() const {
    return {track::TicksNow(), connection_limits.load(std::memory_order_relaxed)};
  }

  Reclaimer reclaimer;
  alignas(kCacheLine) PerFamily<Fib> fibs;
  NextHopTable next_hops;
  PerFamily<SharedFlows> flows;
  Published<RuleSet> rules;

  // Never null for a reader whose rules track. Its stores release, and its loads acquire.
  std::atomic<const track::Tables*> connections = nullptr;
  std::atomic<track::Limits> connection_limits;  // They order nothing.

  // Null while no route is balanced. Its stores release, and its loads acquire.
  std::atomic<SharedPins*> pins = nullptr;

  // What a worker marks a learned flow with when it hits. A hint, which orders nothing.
  std::atomic<uint8_t> flow_mark = 0;
};

}  // namespace roost
