// TAP devices through which Linux speaks on Roost's ports, with the appliance's own addresses.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "daemon/base/loop.h"
#include "daemon/dataplane/output.h"
#include "daemon/tables/connections.h"

namespace roost {

class HostTaps {
 public:
  HostTaps(Dataplane& dataplane, Output& output, Connections& connections, Loop& loop)
      : dataplane_(dataplane), output_(output), connections_(connections), loop_(loop) {}
  ~HostTaps();

  // Creates the devices. They vanish with the daemon.
  Status Open();

  bool empty() const { return taps_.empty(); }
  bool Has(InterfaceId interface) const { return taps_.contains(interface); }

  // Gives Linux a copy, if the interface has a TAP.
  void Deliver(InterfaceId interface, const rte_mbuf* packet);

  void SetCarrier(InterfaceId interface, bool up);

  // After the port's MAC address, its MTU or its kernel interface has changed.
  void Follow(const Port& port);

  // The interface whose TAP has this index in Linux.
  std::optional<InterfaceId> InterfaceOf(int index) const;

 private:
  struct ChangedSetting {
    const KernelInterface* interface;
    std::string_view family;
    std::string_view key;
    std::string old;
  };

  struct Tap {
    FileDescriptor frames;
    KernelInterface device;
  };

  Status Open(const Interface& interface);
  void KeepKernelOff(const Port& port);
  void Send(Bytes frame, const Link& link);
  Task<> Relay(InterfaceId interface);

  Dataplane& dataplane_;
  Output& output_;
  Connections& connections_;
  Loop& loop_;
  std::map<InterfaceId, Tap> taps_;
  std::vector<ChangedSetting> changed_;
};

}  // namespace roost
