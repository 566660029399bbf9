// Looks at the machine for what would hinder a config, and changes nothing.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "daemon/base/config.h"
#include "daemon/ports/kernel_interface.h"

namespace roost {

struct Finding {
  enum Weight : uint8_t {
    kAdvice,
    kObstacle,  // DPDK will most likely fail, and not say why.
    kDanger,    // A card would write to memory that is not its own, so DPDK must not try.
  };

  bool operator==(const Finding&) const = default;

  Weight weight;
  std::string text;  // With the command that mends it.
};
using Findings = std::vector<Finding>;

struct HugePageNeed {
  size_t bytes = 0;
  bool met = false;
  bool declined = false;  // By the config's 'eal'.
};

// Of the port's driver, and of its card if it has one.
Findings ExamineDevice(const Config& config, const PortConfig& port, const HugePageNeed& huge);

Findings ExamineInterface(const PortConfig& port, const KernelInterface& interface, bool has_vlans);

Status CheckKernelMtu(const PortConfig& port, const KernelInterface& interface);

Findings ExamineCpus(const Config& config);

// Of the machine, or of one node: how many bytes of huge pages are reserved, or of those free.
uint64_t HugePageBytes(std::optional<int> node, bool only_free);

}  // namespace roost
