// Sends a burst through a packet socket that takes virtio's headers.
#pragma once

#include <span>

#include "daemon/ports/packet.h"

namespace roost {

// Marks a packet that was cut from a merged frame, and so may be merged again. No card is asked to
// merge, so none sets it.
inline constexpr uint64_t kWasMerged = RTE_MBUF_F_RX_LRO;

// Returns how many the kernel took, and moves those to the front. It frees none.
size_t SendPackets(int socket, std::span<rte_mbuf*> packets);

}  // namespace roost
