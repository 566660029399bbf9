// What Roost changes in the sockets of DPDK's af_packet driver, which a port gets only by naming it
// as its `device`.
#pragma once

#include <vector>

namespace roost::af_packet {

// Set while this thread probes a device. It gets the driver's sockets, since only they know what
// they have lost.
inline thread_local std::vector<int>* opened_sockets = nullptr;

}  // namespace roost::af_packet
