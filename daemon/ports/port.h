// A port of the config, and the device that serves it.
//
// Each pair of queues belongs to one worker. Threads that own no queue of a port send through its
// hand-off ring, which the owner of the first queue drains.
//
// A bond is a port with no device and no queues. It sends and receives through its members.
#pragma once

#include <rte_ethdev.h>
#include <rte_mempool.h>

#include <atomic>
#include <chrono>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>

#include "daemon/base/config.h"
#include "daemon/ports/device.h"
#include "daemon/ports/device_filters.h"
#include "daemon/ports/kernel_interface.h"
#include "daemon/ports/packet.h"
#include "daemon/ports/packet_sockets.h"
#include "daemon/ports/ring.h"

namespace roost {

using PortId = uint8_t;

class Port {
 public:
  static constexpr unsigned kHandOffSize = 1024;

  // It knows only what the config and Linux say, as DPDK need not have started.
  Port(const Config& config, PortId id);
  ~Port();

  // Of a bond, before Plan.
  void AddMember(Port& member);

  // Takes up the kernel interface, if the port has one.
  Status Plan();

  // Attaches the device and starts its queues.
  Status Start(rte_mempool* pool);

  // Takes the MTU of the kernel interface or the members, as far as the config and the buffers
  // allow. True if that changed it.
  bool FollowMtu();

  // The most that the buffers and the device allow without a restart.
  uint16_t LargestMtu() const;
  void SetStatedMtu(std::optional<uint16_t> mtu);

  // Has a card pass other frames. Nothing may be starting or stopping it. After a failure, some
  // are passed: ask for the former ones again.
  Status Want(WantedFrames wanted);

  // For the owner of the queue. Each returns how many packets it has moved.
  size_t Receive(uint16_t queue, std::span<rte_mbuf*> packets) const {
    return sockets_ ? sockets_->Receive(queue, packets)
                    : rte_eth_rx_burst(device_id_, queue, packets.data(), packets.size());
  }
  size_t Transmit(uint16_t queue, std::span<rte_mbuf*> packets) const {
    return sockets_ ? sockets_->Transmit(queue, packets)
                    : rte_eth_tx_burst(device_id_, queue, packets.data(), packets.size());
  }

  // No worker may use the port during the rest of these.

  // Takes up the interface that now has the name, with its MAC address.
  Status Borrow();

  // Closes the device, and opens it on that interface. It waits for the kernel.
  Status Reopen();

  // Stops a card, which most take their link down for.
  Status StopCard() const { return device_->Stop(); }

  // Starts it as before, after a reset if it has asked for one. Then Adopt what this gives.
  struct Restarted {
    MacAddress mac;
    Multicast multicast;
    uint16_t receive_mtu;
    bool vlan_filter;
  };
  StatusOr<Restarted> RestartCard();
  void Adopt(const Restarted& restarted);

  // Frees the frames that have been waiting. Returns how many they were, and their bytes.
  std::pair<uint64_t, uint64_t> DiscardWaiting() const;

  const PortConfig& config() const { return config_; }
  PortId id() const { return id_; }
  uint16_t device() const { return device_id_; }
  uint16_t queues() const { return settings_.queues; }
  const MacAddress& mac() const { return mac_; }
  const IpAddress& link_local() const { return wanted_.link_local; }  // That of the first start.
  uint16_t mtu() const { return mtu_; }
  const Port* bond() const { return upper_ != this ? upper_ : nullptr; }  // Of a member.
  const Port& upper() const { return *upper_; }                           // Its bond, or itself.
  const std::vector<Port*>& members() const { return members_; }
  const std::string& driver() const { return driver_; }
  bool is_card() const { return is_card_; }
  bool copies() const { return copies_; }  // As in DriverTraits.
  const DeviceSettings& settings() const { return settings_; }
  size_t ring_depth() const { return ring_depth_; }
  Multicast multicast() const { return multicast_; }
  rte_mempool* pool() const { return pool_; }
  const std::optional<KernelInterface>& kernel() const { return kernel_; }
  Ring<rte_mbuf*>& hand_off() { return hand_off_; }

  // Where each worker has a queue, both directions of a flow reach one worker. Ports with fewer
  // queues take the workers in turn.
  size_t OwnerOf(uint16_t queue) const { return (queue + id_ * queues()) % workers_; }

  // Only the control thread may ask these.
  Device::Health health() const { return device_->health(); }  // Of a card.
  bool PollLink();
  bool IsStuck() { return attached && sockets_ && sockets_->GiveUpRingsIfStuck(); }  // Then Reopen.
  uint32_t megabits() const { return megabits_; }  // Of a card's link; zero if unknown.
  uint64_t Missed();                               // Frames lost before a worker saw them.
  Device::Statistics DriverStatistics() const;

  // The operator's word, which the control thread keeps.
  bool enabled;

  // False while the device is stopped or being replaced. The control thread's too.
  bool attached = true;
  uint64_t resets = 0;

  // A worker that sees it set sees the device and the MAC address.
  std::atomic<bool> polled;

  // Of a bond: a bit for each member, by its number. They order nothing.
  std::atomic<uint32_t> collecting = 0;
  std::atomic<uint32_t> distributing = 0;

  // Hints between threads, which order nothing.
  std::atomic<bool> saw_unfinished_checksum = false;
  std::atomic<std::chrono::microseconds> longest_sleep = std::chrono::microseconds::max();

 private:
  std::string DeviceArguments() const;
  Status Attach();
  Status StartBond();
  uint16_t LeastMtuOfMembers() const;
  StatusOr<Restarted> Filter() const;
  void Describe() const;
  bool IsUsable() const {
    return attached && (sockets_ || (device_ && device_->health() == Device::Health::kFine));
  }

  PortConfig config_;
  PortId id_;
  const Port* upper_ = this;
  std::vector<Port*> members_;
  std::optional<MacAddress> bond_mac_;  // Of a member, once its bond has started.
  size_t workers_;
  uint16_t device_id_ = 0;
  bool copies_ = false;
  uint16_t mtu_;
  MacAddress mac_{};
  DeviceSettings settings_;
  int kernel_mtu_ = 0;  // When it was last looked at.
  std::string driver_;
  bool is_card_ = false;
  WantedFrames wanted_;
  Multicast multicast_ = Multicast::kAll;
  size_t ring_depth_ = kDescriptors;
  uint32_t megabits_ = 0;
  uint64_t missed_ = 0;
  uint64_t missed_by_device_ = 0;  // When it was last asked.
  rte_mempool* pool_ = nullptr;
  std::unique_ptr<Device> device_;
  std::unique_ptr<PacketSockets> sockets_;  // In place of a device.
  std::optional<KernelInterface> kernel_;
  Ring<rte_mbuf*> hand_off_{kHandOffSize};
};

}  // namespace roost
