// One of DPDK's Ethernet devices, from its probe to its removal.
#pragma once

#include <rte_mempool.h>

#include <atomic>
#include <cstdint>
#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "daemon/ports/device_setup.h"
#include "daemon/ports/drivers.h"

namespace roost {

class Device {
 public:
  enum class Health : uint8_t { kFine, kRecovering, kNeedsReset };

  struct Link {
    bool up = false;
    uint32_t megabits = 0;  // Zero if unknown.
  };

  // `arguments` are DPDK's: a PCI address or a virtual device's name, and then the driver's own.
  static StatusOr<std::unique_ptr<Device>> Attach(const std::string& arguments);

  explicit Device(uint16_t id) : id_(id) {}
  Device(const Device&) = delete;
  ~Device();

  uint16_t id() const { return id_; }
  const std::string& driver() const { return driver_; }

  // No other thread may use the device during these, which can take seconds.
  Status Stop() const;
  Status Reset();
  Status Remove();  // So that it can be attached again.

  // As its driver has last said, from any thread. While it recovers by itself, nothing may use it.
  Health health() const { return health_; }
  void SetHealth(Health health) { health_ = health; }

  StatusOr<Link> ReadLink() const;

  // Frames that it lost before they were received. A start may set this back.
  StatusOr<uint64_t> ReadMissed();

  using Statistics = std::vector<std::pair<std::string, uint64_t>>;
  StatusOr<Statistics> ReadStatistics() const;

 private:
  Status Close();

  uint16_t id_;
  std::string driver_;
  bool open_ = true;
  std::atomic<Health> health_ = Health::kFine;
  std::vector<int> packet_sockets_;  // The driver's own.
  uint64_t lost_at_sockets_ = 0;
};

// The frames of a packet socket since this was last asked.
struct SocketCounts {
  uint64_t accepted = 0;
  uint64_t dropped = 0;
};
SocketCounts TakeSocketCounts(int socket);

// Runs the drivers' timers, such as a watchdog, on the thread that started DPDK.
Status RunDriverTimers();

}  // namespace roost
