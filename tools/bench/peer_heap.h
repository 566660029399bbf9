// Memory for DPDK's tables, on the same pages as Roost's.
//
// Without reserved huge pages DPDK's own heap has 4 kB pages while Roost's tables get transparent
// huge ones, which would handicap the peers.
#pragma once

#include <cstddef>

#include "lib/base/status.h"

namespace roost::bench {

// Call once, after DPDK has started. Returns the page size that both sides get.
StatusOr<size_t> OpenPeerHeap();

// What to give DPDK as a socket number.
int PeerSocket();

size_t PeerBytesInUse();

}  // namespace roost::bench
