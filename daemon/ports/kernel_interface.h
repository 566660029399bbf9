// A network interface of Linux: one that a port borrows, or a host TAP.
#pragma once

#include <net/if.h>

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "lib/base/file_descriptor.h"
#include "lib/base/status.h"
#include "lib/net/address.h"

namespace roost {

class KernelInterface {
 public:
  static StatusOr<KernelInterface> Open(const std::string& name);

  const std::string& name() const { return name_; }
  int index() const { return index_; }
  StatusOr<MacAddress> Mac() const;
  int Mtu() const;
  int IndexNow() const;  // Of whatever has the name; zero for nothing.
  bool IsUp() const;
  bool HasLink() const;
  uint16_t ReceiveQueues() const;
  uint32_t Offload(uint32_t question) const;  // One of ethtool's; zero if it has no answer.
  std::vector<IpAddress> Addresses() const;

  // Until this object is destroyed. Neighbour discovery needs it.
  Status ReceiveAllMulticast();

  // After that, and as long: frames for another MAC address too.
  Status ReceiveFor(const MacAddress& mac) const;

  Status Configure(const std::optional<MacAddress>& mac, int mtu) const;
  Status BringUp() const;

 private:
  bool Ask(uint64_t request, ifreq& answer) const;
  bool AskEthtool(void* question) const;

  std::string name_;
  int index_ = 0;
  FileDescriptor socket_;
  FileDescriptor membership_;
};

// /proc/sys/net/FAMILY/conf/INTERFACE/KEY
struct InterfaceSetting {
  std::string Read() const;  // Empty if there is none.
  bool Write(std::string_view value) const;

  std::string_view family;
  std::string_view interface;
  std::string_view key;
};

}  // namespace roost
