// What Roost changes in the sockets of DPDK's af_packet driver.
#pragma once

#include <cstdint>
#include <vector>

namespace roost::af_packet {

// Linux takes a frame's outer tag off, and the driver puts it back as 802.1Q whatever it was. So
// the socket cuts a frame with another tag to this length, which no whole frame has.
inline constexpr uint32_t kCutOtherTag = 12;

// The sockets that the driver has opened for this thread. Only they know what they have lost.
inline thread_local std::vector<int> receiving_sockets;

}  // namespace roost::af_packet
