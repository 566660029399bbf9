// Frames that are for the next device on a link, whatever its addresses.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>

#include "lib/net/headers.h"

namespace roost {

inline constexpr MacAddress kSlowProtocolsGroup = {{0x01, 0x80, 0xc2, 0, 0, 0x02}};
inline constexpr MacAddress kLldpGroup = {{0x01, 0x80, 0xc2, 0, 0, 0x0e}};

// IEEE's reserved groups serve LLDP, spanning trees, 802.1X and IS-IS. Two more serve IS-IS and
// CDP.
inline bool IsLinkControl(const EthernetHeader& ethernet) {
  constexpr std::array<MacAddress, 2> kOthers = {
      {{{0x09, 0x00, 0x2b, 0, 0, 0x05}}, {{0x01, 0x00, 0x0c, 0xcc, 0xcc, 0xcc}}}};
  MacAddress block = ethernet.destination;
  block.bytes[5] = (block.bytes[5] & 0xe0) | kLldpGroup.bytes[5];
  return block == kLldpGroup || std::ranges::count(kOthers, ethernet.destination) != 0 ||
         ethernet.type == ether_type::kLldp || ethernet.type == ether_type::kEapol;
}

}  // namespace roost
