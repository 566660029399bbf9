// The tables that workers look packets up in. All of this is the control thread's: workers reach
// the next hops directly, and the rest through a Snapshot. After a change of a plain member, call
// reclaimer.Republish.
#pragma once

#include <atomic>
#include <memory>
#include <vector>

#include "daemon/base/config.h"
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

  Published<FlowTable<Family>> table;
  // Configured flows that are on their way into the table, and come before it meanwhile.
  const FlowTable<Family>* overlay = nullptr;
  bool in_use = false;
  bool has_configured = false;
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
        connection_limits(config.ConnectionLimits()) {
    connection_limits.lowered = track::TicksNow();  // The last daemon's may have been higher.
  }

  void SetLimits(track::Limits limits) {
    limits.lowered =
        limits.slack() < connection_limits.slack() ? track::TicksNow() : connection_limits.lowered;
    connection_limits = limits;
    reclaimer.Republish();
  }

  track::Moment Now() const { return {track::TicksNow(), connection_limits}; }

  // By their numbers; null where one is free. It outlasts the rules that the reclaimer holds.
  std::vector<const AddressSet*> sets;

  Reclaimer reclaimer;
  alignas(kCacheLine) PerFamily<Fib> fibs;
  NextHopTable next_hops;
  PerFamily<SharedFlows> flows;
  Published<RuleSet> rules;
  const track::Tables* connections = nullptr;
  track::Limits connection_limits;
  bool balances = false;

  // What a worker marks a learned flow with when it hits. A hint, which orders nothing.
  std::atomic<uint8_t> flow_mark = 0;
};

}  // namespace roost
