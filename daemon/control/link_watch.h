// Follows the ports: their links, a card's resets, and the MTU, the MAC address and the very
// identity of a kernel interface.
#pragma once

#include <vector>

#include "daemon/host/bonds.h"
#include "daemon/host/host_taps.h"
#include "daemon/host/neighbours.h"
#include "daemon/tables/routes.h"

namespace roost {

class LinkWatch {
 public:
  LinkWatch(const Config& config, Dataplane& dataplane, Output& output, Transactions& transactions,
            Routes& routes, Neighbours& neighbours, HostTaps& taps, Bonds& bonds)
      : config_(config),
        dataplane_(dataplane),
        output_(output),
        transactions_(transactions),
        routes_(routes),
        neighbours_(neighbours),
        taps_(taps),
        bonds_(bonds),
        watched_(dataplane.ports.size()),
        probing_(routes.loop),
        enabling_(routes.loop) {}

  // Takes note of links that have changed, and starts the fail-over.
  void Poll();

  // Runs for good.
  Task<> Run();

  // Takes a port out of service or back in, until the next start.
  Task<Status> Enable(PortId id, bool up);

  // Has the cards pass the frames that a config needs, once none is starting or stopping.
  Task<Status> Want(Config config, LinuxAddresses taken);

 private:
  struct Watched {
    bool renewing = false;
    int refused_index = 0;  // Of an interface that could not be opened.
    bool warned_of_absence = false;
    bool warned_of_checksums = false;
    Status card;  // How the last attempt to start or stop it ended.
    Clock::time_point next_attempt;
  };

  bool PollPort(Port& port);
  void FollowInterface(Port& port);
  void FollowCard(Port& port);
  Task<> Renew(Port& port, bool is_stuck);
  Task<> Cycle(Port& port);
  Task<> Detach(Port& port);
  Task<Status> WaitForDevice(std::function<Status()> work);
  void DiscardWaiting(const Port& port);
  void Publish(const Port& port);

  const Config& config_;
  Dataplane& dataplane_;
  Output& output_;
  Transactions& transactions_;
  Routes& routes_;
  Neighbours& neighbours_;
  HostTaps& taps_;
  Bonds& bonds_;
  std::vector<Watched> watched_;
  Mutex probing_;  // DPDK attaches one device at a time.
  Mutex enabling_;
};

}  // namespace roost
