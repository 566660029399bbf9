// The ports with their buffers, opened and started.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "daemon/base/config.h"
#include "daemon/ports/eal.h"
#include "daemon/ports/host_check.h"
#include "daemon/ports/packet_pool.h"
#include "daemon/ports/port.h"

namespace roost {

// The appliance's own packets that may wait for a neighbour's answer.
inline constexpr size_t kMostHeldPackets = 1024;

// Fills in the CPUs that the config leaves open. The functions below need them.
Config WithCpus(Config config);

struct Hardware {
  // Starts DPDK first, unless the caller has.
  static StatusOr<Hardware> Open(const Config& config, bool start_eal = true);

  // What is wrong with this machine for the config. It opens nothing.
  static Findings Examine(const Config& config);

  // Gives a user the files through which the config's cards are opened.
  static Status Grant(const Config& config, const std::string& user);

  std::unique_ptr<Eal> eal;
  std::unique_ptr<PacketPool> pool;
  std::vector<std::unique_ptr<Port>> ports;
};

}  // namespace roost
