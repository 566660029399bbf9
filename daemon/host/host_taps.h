// TAP devices through which Linux speaks on Roost's ports, with the appliance's own addresses.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "daemon/base/loop.h"
#include "daemon/dataplane/output.h"

namespace roost {

class HostTaps {
 public:
  HostTaps(Dataplane& dataplane, Output& output, Loop& loop)
      : dataplane_(dataplane), output_(output), loop_(loop) {}
  ~HostTaps();

  // Creates the devices. They vanish with the daemon.
  Status Open();

  bool Has(InterfaceId interface) const { return taps_.contains(interface); }

  // Gives Linux a copy, if the interface has a TAP.
  void Deliver(InterfaceId interface, const rte_mbuf* packet);

  void SetCarrier(InterfaceId interface, bool up);

 private:
  struct ChangedSetting {
    const KernelInterface* interface;
    std::string_view family;
    std::string_view key;
    std::string old;
  };

  Status Open(const Interface& interface);
  void KeepKernelOff(const KernelInterface& borrowed);
  Task<> Relay(InterfaceId interface);

  Dataplane& dataplane_;
  Output& output_;
  Loop& loop_;
  std::map<InterfaceId, FileDescriptor> taps_;
  std::vector<ChangedSetting> changed_;
};

}  // namespace roost
