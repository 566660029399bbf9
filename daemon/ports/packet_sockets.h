// The af_packet driver: a packet socket for each queue.
//
// DPDK's own cannot tell which checksums Linux has left unfinished, nor take a merged frame. This
// one finishes the first and cuts the second, so workers see packets as they would be on a wire.
// Those that it has cut leave merged again if they still follow one another.
#pragma once

#include <rte_mempool.h>

#include <cstdint>
#include <memory>
#include <span>
#include <vector>

#include "daemon/ports/device.h"
#include "daemon/ports/packet.h"

namespace roost {

class PacketSockets {
 public:
  static constexpr std::string_view kDriver = "net_af_packet";

  PacketSockets();
  ~PacketSockets();

  // In place of those that were open, unless it fails. No other thread may use them meanwhile.
  Status Open(int interface, uint16_t queues, rte_mempool* pool);

  // As DPDK's bursts. Each queue is for one thread.
  size_t Receive(uint16_t queue, std::span<rte_mbuf*> packets);
  size_t Transmit(uint16_t queue, std::span<rte_mbuf*> packets);

  // Call now and then. Linux drops a merged frame that virtio's header cannot describe, and in most
  // versions it then never fills that ring again. This tells by frames that were dropped while a
  // ring stayed empty. Once it has said so, Open again, which then takes no rings.
  bool GiveUpRingsIfStuck();

  // Frames that found no room since the sockets were opened.
  uint64_t ReadMissed();
  Device::Statistics ReadStatistics() const;

 private:
  struct Queue;

  std::vector<std::unique_ptr<Queue>> queues_;
  bool with_rings_ = true;
};

}  // namespace roost
