// Sorts what is for the appliance itself into classes.
//
// A sender can choose ports and flags, but cannot make Linux speak. So a session is a flow in which
// Linux has sent something other than its answer to a scan. The table is a hint: a flow that has
// lost its place has it again with Linux's next packet.
#pragma once

#include <atomic>
#include <cstdint>
#include <vector>

#include "daemon/dataplane/inbox.h"
#include "lib/route/next_hop_table.h"

namespace roost {

class HostFlows {
 public:
  explicit HostFlows(const NextHopTable& hashes) : hashes_(hashes), tags_(2 * kPlaces) {}

  // Each takes a sound IP packet. The first is the control thread's, for what Linux sends.
  void NoteSent(Bytes packet);
  Punt::Kind ClassOf(Bytes packet) const;

 private:
  // For TCP, and as many for UDP, whose services also answer scans.
  static constexpr size_t kPlaces = 1 << 15;

  template <typename Family>
  std::pair<size_t, uint32_t> PlaceAndTag(const FlowKey<Family>& key) const;

  const NextHopTable& hashes_;
  std::vector<std::atomic<uint32_t>> tags_;  // They order nothing.
};

// Whether a sound IPv4 packet is a DHCP server's answer to the client with that MAC address.
bool IsLeaseFor(Bytes packet, const MacAddress& client);

}  // namespace roost
