// The control thread's parts, and the tasks that tie them to the data plane.
#pragma once

#include <optional>
#include <vector>

#include "daemon/control/link_watch.h"
#include "daemon/control/wiring.h"
#include "daemon/host/host_taps.h"
#include "daemon/host/kernel_mirror.h"
#include "daemon/host/local_stack.h"
#include "daemon/host/static_neighbours.h"
#include "daemon/tables/flows.h"
#include "daemon/tables/routes.h"
#include "daemon/tables/rules.h"
#include "daemon/watch/rule_log.h"
#include "daemon/watch/sflow_agent.h"
#include "daemon/watch/talkers.h"

namespace roost {

class Appliance {
 public:
  Appliance(Config settings, Dataplane& shared, Loop& shared_loop);

  // Brings the tables to where they were.
  Task<Status> Recall();

  // Then mirrors Linux, and starts the tasks. Workers start only after this.
  Task<Status> Start();

  // After the workers have stopped, keeps the connections and the pins for the next start.
  void Stop();

  // Whether every worker has gone round its loop lately.
  bool healthy() const { return healthy_; }

  const Clock::time_point started = Clock::now();
  Config config;
  Dataplane& dataplane;
  Loop& loop;
  Transactions transactions;
  Output output;
  Neighbours neighbours;
  StaticNeighbours statics;
  Generations generations;
  Connections connections;
  PinnedPaths pins;
  Groups groups;
  Routes routes;
  Flows flows;
  Sets sets;
  Rules rules;
  HostTaps taps;
  LocalStack local;
  Bonds bonds;
  LinkWatch links;
  Wiring wiring;
  Mutex reloading;
  Talkers talkers;
  SflowAgent sflow;
  RuleLog rule_log;
  std::optional<KernelMirror> mirror;

  // While a client reads it, and the number of transactions that it holds.
  std::pair<std::weak_ptr<const Store>, uint64_t> last_backup;

  uint64_t memory_refusals = 0;

 private:
  Task<Status> OpenState();
  Task<Status> StartMirror(uint32_t table);
  void Handle(Punt::Kind kind, const Punt& punt);
  void HandleDiscovery(const Punt& punt);

  // Each runs for good.
  Task<> ServeInbox();
  Task<> KeepNeighbours();
  Task<> WatchWorkers();

  bool healthy_ = true;
};

}  // namespace roost
