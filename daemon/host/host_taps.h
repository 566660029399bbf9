// TAP devices through which Linux speaks on Roost's ports, with the appliance's own addresses. They
// outlive the daemon.
#pragma once

#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "daemon/base/loop.h"
#include "daemon/dataplane/output.h"
#include "daemon/host/policy_routing.h"

namespace roost {

class HostTaps {
 public:
  HostTaps(const Config& config, Dataplane& dataplane, Output& output, Loop& loop)
      : dataplane_(dataplane), output_(output), loop_(loop), owner_(OwnerFor(config.socket)) {}

  // Take what Linux sends: a frame from a TAP, and an IP packet that it leaves Roost to route.
  std::function<void(Bytes, InterfaceId)> on_frame;
  std::function<void(Bytes)> on_packet;

  // Opens the devices that the config adds. One of the next two must follow.
  Status Open(const Config& config);
  void Commit();
  void Abandon() { opened_.clear(); }

  // Gives the devices what the interfaces now have, and keeps Linux off the borrowed ones. It logs
  // what fails.
  void Follow(const Config& config);

  // Removes what Linux has, and the config no longer.
  Task<> Prune(const Config& config);

  bool Has(InterfaceId interface) const { return taps_.contains(interface); }

  // Gives Linux a copy, if the interface has a TAP.
  void Deliver(InterfaceId interface, const rte_mbuf* packet);

  // The same for an IP packet that no TAP is there for.
  void DeliverBack(Bytes packet);

  void SetCarrier(InterfaceId interface, bool up);

  // The interface whose TAP has this index in Linux.
  std::optional<InterfaceId> InterfaceOf(int index) const;

 private:
  struct Held {
    PersistentDevice device;
    std::optional<InterfaceId> interface;
    bool pruned = false;
  };

  Status FollowAll(const Config& config);
  Status FollowTap(Held& tap, const Interface& interface,
                   const std::vector<KernelMessage>& addresses, LinuxNetwork& network);
  Status FollowPolicyRouting(const Config& config, LinuxNetwork& network);
  Task<> Relay(std::shared_ptr<Held> held);

  Dataplane& dataplane_;
  Output& output_;
  Loop& loop_;
  std::string owner_;
  std::map<std::string, std::shared_ptr<Held>> opened_;  // By their names in Linux,
  std::map<std::string, std::shared_ptr<Held>> held_;    // and so are these.
  std::map<InterfaceId, std::shared_ptr<Held>> taps_;
  std::shared_ptr<Held> tun_;
  std::optional<PolicyRouting> policy_routing_;
  std::vector<uint8_t> frame_;
};

}  // namespace roost
