// Has a card pass the frames that its port needs. Workers check each frame anyway, so a card that
// cannot filter as asked passes more.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "lib/base/status.h"
#include "lib/net/address.h"

namespace roost {

// Of a port and its VLANs.
struct WantedFrames {
  std::string place;  // For the log.
  MacAddress mac{};
  std::vector<uint16_t> vlans;
  std::vector<IpAddress> ipv6_addresses;  // Those of the config.
  IpAddress link_local;
  bool has_host = false;
};

enum class Multicast : uint8_t { kAll, kListed, kPromiscuous, kUnfiltered, kNone };
std::string_view ToString(Multicast multicast);

// The card must be started. Says how it gets multicast.
StatusOr<Multicast> ProgramFilters(uint16_t device, const WantedFrames& wanted, bool vlan_filter);

}  // namespace roost
