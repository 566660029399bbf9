// What one thread has counted. Each worker has its own, and so has the control thread.
#pragma once

#include <array>

#include "daemon/base/config.h"
#include "daemon/dataplane/drop.h"
#include "daemon/dataplane/inbox.h"
#include "lib/base/counter.h"
#include "lib/base/pages.h"

namespace roost {

struct alignas(kCacheLine) Counters {
  struct Port {
    Counter rx_packets;
    Counter rx_bytes;
    Counter tx_packets;
    Counter tx_bytes;
  };

  struct Flows {
    Counter hits;
    Counter misses;
  };

  // Their difference is waiting.
  struct Holds {
    Counter held;
    Counter released;
  };

  void CountDrop(Drop reason, uint64_t packets = 1) {
    drops[static_cast<size_t>(reason)].Add(packets);
  }

  std::array<Port, kMostPorts> ports;
  std::array<Counter, kDropNames.size()> drops;
  std::array<Flows, 2> flows;  // IPv4, then IPv6.

  // Received and originated packets together equal sent, dropped, delivered and fragmented ones.
  // Fragments count as originated.
  Counter delivered;
  Counter originated;
  Counter fragmented;

  Holds for_tracking;  // A connection, a pin or a first fragment.
  Holds for_neighbours;

  // What the control thread was not given, by its port and its class.
  std::array<std::array<Counter, Punt::kKinds>, kMostPorts> shed;

  std::array<Counter, kMostPorts> lost_samples;  // Of sFlow.
  Counter unlogged;  // Matches of rules with `log` that were over its limit.

  Counter unpinned;  // Packets of balanced routes that were hashed, for lack of room.

  Counter polls;
  Counter busy_cycles;
  Counter idle_cycles;
};

}  // namespace roost
