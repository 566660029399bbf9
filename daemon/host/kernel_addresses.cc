#include "daemon/host/kernel_addresses.h"

#include <algorithm>

#include "daemon/base/log.h"

namespace roost {

StatusOr<LinuxAddresses> ReadLinuxAddresses(const HostTaps& taps, const Interfaces& interfaces) {
  constexpr uint32_t kLoopbackIndex = 1;
  ASSIGN_OR_RETURN(LinuxNetwork network, LinuxNetwork::Open());
  ASSIGN_OR_RETURN(const std::vector<KernelMessage> all, network.Addresses());
  LinuxAddresses found;
  for (const KernelMessage& held : all) {
    const IpAddress& address = held.prefix.address;
    if (held.protocol == LinuxNetwork::kOwnAddress || !address.IsUnicast()) continue;
    if (const std::optional<InterfaceId> port = taps.InterfaceOf(static_cast<int>(held.id))) {
      found[interfaces[*port].host].push_back(held.prefix);
    } else if (held.id == kLoopbackIndex && !address.IsLinkLocal()) {
      found["lo"].emplace_back(address, address.bits());
    }
  }
  return found;
}

Task<> WatchLinuxAddresses(Loop& loop, std::function<bool()> look) {
  StatusOr<NetlinkSocket> events;
  while (!events.ok()) {
    events = NetlinkSocket::Open();
    if (const Status status =
            events.ok() ? events->Subscribe(NetlinkSocket::Topic::kAddresses) : events.status();
        !status.ok()) {
      LogError("cannot follow Linux's addresses: {}", Message(status));
      events = status;
      co_await loop.Sleep(std::chrono::seconds(5));
    }
  }
  while (true) {
    while (!events->Receive().value_or(Bytes()).empty()) continue;
    const Clock::time_point start = Clock::now();
    const bool done = look();
    // Many changes in a row get at most a fifth of the control thread.
    co_await loop.Sleep(done ? 4 * (Clock::now() - start) : std::chrono::seconds(1));
    if (done) co_await loop.Readable(events->descriptor());
  }
}

}  // namespace roost
