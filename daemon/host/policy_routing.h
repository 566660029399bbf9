// Policy routing for the host's replies. It lets Linux answer, from the appliance's addresses,
// those to whom only Roost has a route.
//
// Policy rules send such packets into a TUN, and Roost routes them. They pass over only the default
// route of Linux's main table, and not even that if it leads through a TAP and Roost does not know
// it.
#pragma once

#include <set>

#include "daemon/host/persistent_devices.h"

namespace roost {

class PolicyRouting {
 public:
  // Of the TAPs, by which a rule tells them from other interfaces.
  static constexpr uint32_t kGroup = 114;

  static std::string NameFor(const std::string& owner) { return "roost" + owner; }

  // `is_last` also removes those that all daemons share.
  static Status RemovePolicies(uint32_t link, bool is_last, LinuxNetwork& network);

  // `link` is the TUN's, and is up.
  explicit PolicyRouting(uint32_t link) : link_(link) {}

  Status Follow(const std::set<IpAddress>& sources, bool mirrors_main, LinuxNetwork& network);

 private:
  Status Start(bool is_v6, bool mirrors_main, LinuxNetwork& network);

  uint32_t link_;
  std::array<bool, 2> started_{};  // By family.
  std::set<IpAddress> sources_;
};

}  // namespace roost
