// How workers have the control thread open connections. Each worker asks through a queue of its
// own, and is answered in the same order, once the connection is in the table or has been refused.
#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>
#include <deque>
#include <variant>

#include "daemon/dataplane/bell.h"
#include "daemon/ports/ring.h"
#include "lib/track/sighting.h"

namespace roost {

using Opening = std::variant<track::Sighting<Ipv4>, track::Sighting<Ipv6>>;

struct Openings {
  // NOLINTNEXTLINE(performance-enum-size): a ring holds words.
  enum Answer : uint32_t { kRefused, kOpened, kUnopened };

  struct Queue {
    explicit Queue(unsigned size) : asked(size), answered(size) {}

    Ring<Opening> asked;
    Ring<Answer> answered;
  };

  // Fewer packets than this wait at each worker, so no push fails.
  static unsigned SeatsEach(size_t workers) {
    return std::max<size_t>(4096 / std::bit_ceil(workers), 1024);
  }

  explicit Openings(size_t workers) {
    while (queues.size() < workers) queues.emplace_back(SeatsEach(workers));
  }

  std::deque<Queue> queues;  // By worker.
  Bell bell;
};

}  // namespace roost
