// Has a card pass the frames that its port needs. Workers check each frame anyway, so a card that
// cannot filter as asked passes more.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "daemon/base/config.h"
#include "lib/base/status.h"
#include "lib/net/address.h"

namespace roost {

// Of a port and its VLANs; for a member, of its bond.
struct WantedFrames {
  static WantedFrames Of(const Config& config, size_t port, const LinuxAddresses& taken = {});

  bool operator==(const WantedFrames&) const = default;

  std::string place;  // For the log.
  MacAddress mac{};
  std::vector<uint16_t> vlans;
  std::vector<IpAddress> ipv6_addresses;
  IpAddress link_local;
  bool has_host = false;
  bool has_lacp = false;
};

enum class Multicast : uint8_t { kAll, kListed, kPromiscuous, kUnfiltered, kNone };
std::string_view ToString(Multicast multicast);

// The card must be started. Says how it gets multicast.
StatusOr<Multicast> ProgramFilters(uint16_t device, const WantedFrames& wanted, bool vlan_filter);

// Turns the VLAN filter of a started card on, if it has one that is of use. Says whether it has.
StatusOr<bool> StartVlanFilter(uint16_t device);

Status StopPassingVlan(uint16_t device, uint16_t vlan);

}  // namespace roost
