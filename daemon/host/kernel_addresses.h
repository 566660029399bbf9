// Follows the addresses that others, such as keepalived or a DHCP client, give the host TAPs and
// Linux's loopback interface.
#pragma once

#include <functional>

#include "daemon/host/host_taps.h"

namespace roost {

// Those that an appliance could have, and that Roost has not put there itself.
StatusOr<LinuxAddresses> ReadLinuxAddresses(const HostTaps& taps, const Interfaces& interfaces);

// Runs for good. Calls `look` whenever they may have changed, and again soon if it gives false.
Task<> WatchLinuxAddresses(Loop& loop, std::function<bool()> look);

}  // namespace roost
