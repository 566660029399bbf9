// Gives the interfaces what the config and Linux say of them, and brings in step all that depends
// on that: links, neighbours, next hops, connected routes, TAPs and remembered verdicts.
#pragma once

#include <set>
#include <vector>

#include "daemon/tables/connected_routes.h"

namespace roost {

class Appliance;

class Wiring {
 public:
  Wiring(Appliance& appliance, const Interfaces& interfaces, Routes& routes)
      : appliance_(appliance), connected_(interfaces, routes) {}

  // The TAPs are open.
  Status Start();

  // Publishes the appliance's config, without the `hidden` VLANs. Only a transaction may change
  // which interfaces there are.
  void Apply(std::set<std::string> hidden = {});

  // Afterwards no packet meets what was before.
  Task<> Settle();

  const LinuxAddresses& taken() const { return taken_; }

 private:
  void Publish();

  // Gives whether an address or a TAP has come or gone.
  bool FollowInterfaces(const std::vector<Interface>& before);
  Task<> Retry();

  // Gives whether the addresses that are taken from Linux have changed.
  StatusOr<bool> LookAtLinux();
  void WarnOf(const LinuxAddresses& found);
  Task<> SettleAfterLinux();

  Appliance& appliance_;
  ConnectedRoutes connected_;
  std::set<std::string> hidden_;
  LinuxAddresses taken_;
  std::set<IpAddress> warned_of_;
  uint64_t changes_ = 0;
  uint64_t settled_ = 0;  // So many of those.
  bool watches_linux_ = false;
};

}  // namespace roost
