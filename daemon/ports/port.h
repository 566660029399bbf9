// A DPDK device with its queues.
//
// Each pair of queues belongs to one worker. Threads that own no queue of a port send through its
// hand-off ring, which the owner of the first queue drains.
#pragma once

#include <rte_mempool.h>

#include <atomic>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>

#include "daemon/base/config.h"
#include "daemon/ports/kernel_interface.h"
#include "daemon/ports/packet.h"
#include "daemon/ports/ring.h"

struct rte_eth_dev_info;

namespace roost {

using PortId = uint8_t;

class Port {
 public:
  static constexpr uint16_t kDescriptors = 2048;
  static constexpr unsigned kHandOffSize = 1024;

  // What a buffer holds beside a packet: Ethernet, two tags, and af_packet's own header.
  static constexpr size_t kAroundPacket = 128;

  // Learns what must be known before DPDK starts.
  static StatusOr<std::unique_ptr<Port>> Plan(const PortConfig& config, PortId id, size_t workers);

  Port(PortConfig config, PortId id, size_t workers);
  ~Port();

  // Attaches the device and starts its queues.
  Status Start(rte_mempool* pool);

  // These follow a kernel interface. Only the first may be called while workers use the port.

  // Takes the interface's MTU, as far as the config and the buffers allow. True if that changed it.
  bool FollowMtu(const rte_mempool* pool);

  // Takes up the interface that now has the name, with its MAC address.
  Status Borrow();

  // Closes the device, and opens it on that interface. It waits for the kernel.
  Status Restart(rte_mempool* pool);

  const PortConfig& config() const { return config_; }
  PortId id() const { return id_; }
  uint16_t device() const { return *device_; }
  uint16_t queues() const { return queues_; }
  size_t OwnerOf(uint16_t queue) const { return (queue + id_) % workers_; }
  const MacAddress& mac() const { return mac_; }
  uint16_t mtu() const { return mtu_; }
  const std::string& driver() const { return driver_; }
  const std::optional<KernelInterface>& kernel() const { return kernel_; }
  Ring<rte_mbuf*>& hand_off() { return hand_off_; }

  // Only the control thread may ask these two.
  bool HasLink() const;
  uint64_t Missed() const;  // Frames that the device lost before a worker saw them.

  // The operator's word, which the control thread keeps.
  bool enabled;

  // False while the device is being replaced, or could not be. The control thread's too.
  bool attached = true;

  // A worker that sees it set sees the device and the MAC address.
  std::atomic<bool> polled;

  // A hint between threads, which orders nothing.
  std::atomic<bool> saw_unfinished_checksum = false;

 private:
  std::string DeviceArguments(const rte_mempool* pool) const;
  Status Attach(const rte_mempool* pool);
  Status StartQueues(rte_mempool* pool, const rte_eth_dev_info& info);

  PortConfig config_;
  PortId id_;
  size_t workers_;
  uint16_t queues_;
  uint16_t mtu_;
  int kernel_mtu_ = 0;  // When it was last looked at.
  MacAddress mac_{};
  std::string driver_;
  std::optional<uint16_t> device_;
  std::optional<KernelInterface> kernel_;
  Ring<rte_mbuf*> hand_off_{kHandOffSize};
};

}  // namespace roost
