// The control thread's parts, and the tasks that tie them to the data plane.
#pragma once

#include <optional>
#include <vector>

#include "daemon/host/host_taps.h"
#include "daemon/host/kernel_mirror.h"
#include "daemon/host/local_stack.h"
#include "daemon/host/static_neighbours.h"
#include "daemon/tables/flows.h"
#include "daemon/tables/routes.h"
#include "daemon/tables/rules.h"

namespace roost {

class Appliance {
 public:
  Appliance(Config settings, Dataplane& shared, Loop& shared_loop);

  // Brings the tables to where they were. Workers start only after this.
  Task<Status> Start();

  // Applies what can change while running, and logs what cannot.
  Task<Status> Reload(Config next);

  // Takes a port out of service or back in, until the next start.
  Task<> Enable(PortId port, bool up);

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
  Groups groups;
  Routes routes;
  Flows flows;
  Rules rules;
  HostTaps taps;
  LocalStack local;
  std::optional<KernelMirror> mirror;

 private:
  Task<Status> AddConnectedRoutes();
  Task<Status> OpenState();

  // Returns whether a link has changed.
  bool PollLinks();
  Task<> FollowLinks();
  void Handle(Punt::Kind kind, const Punt& punt);

  // Each runs for good.
  Task<> ServeInbox();
  Task<> KeepNeighbours();
  Task<> WatchPorts();
  Task<> WatchWorkers();

  bool healthy_ = true;
};

}  // namespace roost
