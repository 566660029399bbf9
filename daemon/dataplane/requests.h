// What a worker asks of the control thread for the packets that it holds, and the answers. Each
// request names a line of the worker's hold queue, and gets exactly one answer. Those for a
// neighbour go by the inbox.
#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>
#include <deque>
#include <variant>

#include "daemon/dataplane/bell.h"
#include "daemon/ports/ring.h"
#include "lib/track/connection_table.h"

struct rte_mbuf;

namespace roost {

using HoldLine = uint16_t;

inline constexpr size_t kHeldForEachNeighbour = 64;  // All the fragments of the largest datagram.

// The packets that one worker may hold, by what they wait for.
struct HoldLimits {
  static constexpr size_t kForFragments = 512;
  static constexpr size_t kForNeighbours = 2048;

  static size_t ForConnections(size_t workers) {
    return std::max<size_t>(4096 / std::bit_ceil(workers), 1024) - 1;
  }
  static size_t Total(size_t workers) {
    return ForConnections(workers) + kForFragments + kForNeighbours;
  }
};

// How a wait has ended. Each is a bit, since a packet may wait for several things in turn.
enum Outcome : uint8_t {
  kNoOutcome = 0,
  kOpened = 1,  // Its record is there. If that has gone again, the packet passes without.
  kRefused = 2,
  kNoFirstFragment = 4,
  kNeighbourSilent = 8,
  kNeighbourRefused = 16,
  // These two begin its history: Linux has forwarded it, and has also chosen its next hop.
  kFromHost = 32,
  kRoutedByHost = 64,
};

struct Opening {
  std::variant<track::Tuple<Ipv4>, track::Tuple<Ipv6>> packet;
  track::Purpose purpose;
  HoldLine line;
};

struct alignas(4) Answer {
  HoldLine line;
  Outcome outcome;
};

// A frame that Linux has forwarded, on its way to the first worker.
struct FromHost {
  static constexpr size_t kMostQueued = 512;

  rte_mbuf* packet;
  InterfaceId egress;
  bool is_routed;
};

struct Requests {
  // They have room for all of a worker's lines, so no push fails.
  struct Queue {
    explicit Queue(size_t workers)
        : openings(std::bit_ceil(HoldLimits::ForConnections(workers) + 1)),
          answers(std::bit_ceil(HoldLimits::Total(workers) + 1)) {}

    Ring<Opening> openings;
    Ring<Answer> answers;
  };

  explicit Requests(size_t workers) {
    while (queues.size() < workers) queues.emplace_back(workers);
  }

  std::deque<Queue> queues;  // By worker.
  Ring<FromHost> from_host{FromHost::kMostQueued};
  Bell bell;  // For the openings.
};

}  // namespace roost
