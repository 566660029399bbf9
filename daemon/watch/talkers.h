// Who has sent and received the most in the last seconds, by the workers' samples.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "daemon/base/loop.h"
#include "daemon/dataplane/dataplane.h"

namespace roost {

class Talkers {
 public:
  enum class By : uint8_t { kSource, kDestination, kFlow };

  struct Talker {
    std::string key;
    double packets_per_second;
    double bytes_per_second;
  };

  explicit Talkers(SampleQueues& queues) : queue_(queues.talkers), kept_(kMostKept) {}

  // Runs for good.
  Task<> Run(Loop& loop);

  // The most bytes first.
  Task<std::vector<Talker>> Heaviest(By by, size_t most, Loop& loop);

 private:
  // The samples themselves are kept, as they are few. So an answer is as exact as they are, and
  // costs nothing until it is asked for.
  static constexpr size_t kMostKept = 1 << 16;

  struct Seen {
    FlowTuple flow;
    uint32_t length;
    uint32_t rate;
    Clock::time_point time;
  };

  void Collect();

  Ring<FrameSample>& queue_;
  PageArray<Seen> kept_;  // A circle.
  uint64_t count_ = 0;
};

}  // namespace roost
