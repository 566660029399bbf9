// Sends a burst through a packet socket that takes virtio's headers.
#pragma once

#include <span>

#include "daemon/ports/packet.h"

namespace roost {

// Marks a packet that was cut from a merged frame, and so may be merged again. No card is asked to
// merge, so none sets it.
inline constexpr uint64_t kWasMerged = RTE_MBUF_F_RX_LRO;

class PacketSender {
 public:
  // The socket must outlast this.
  explicit PacketSender(int socket) : socket_(socket) {}

  // Has frames go straight to the device. Linux silently drops what goes through the queueing
  // discipline while one is being added, even one for received frames. The cause of a failure is in
  // errno.
  bool Start() const;

  // Returns how many the kernel took, and moves those to the front. It frees none.
  size_t Send(std::span<rte_mbuf*> packets);

 private:
  int socket_;
  size_t bursts_until_merging_ = 0;
};

}  // namespace roost
