// What must be known of DPDK's drivers beyond what they report.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace roost {

struct DriverTraits {
  // `driver` is DPDK's name, such as "net_virtio".
  static DriverTraits Of(std::string_view driver);

  bool is_card = true;  // Otherwise it has no MTU, filters or wire, and takes what fits a buffer.
  bool steers = false;  // It spreads flows over its queues without RSS.
  bool copies = false;  // It receives by copying, so the frames are in the worker's cache.
  bool interrupts_fail = false;        // It offers link interrupts that do not come.
  bool filter_loses_untagged = false;  // With VLANs listed, it passes nothing else.
  uint16_t rings = 1;                  // Of a receive queue.
};

// A driver as Debian ships it.
struct DriverPackage {
  static std::optional<DriverPackage> ForCard(uint16_t vendor, uint16_t device);
  static std::optional<DriverPackage> ForVirtualDevice(std::string_view device);

  std::string name() const;
  bool IsInstalled() const;

  // It works through the card's driver in Linux, not in its place.
  bool shares_card() const { return driver == "mlx4" || driver == "mlx5"; }

  std::string_view driver;
};

}  // namespace roost
