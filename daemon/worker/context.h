// All that one worker keeps from burst to burst, and the steps that change it. stages.h has those
// between Sort and Commit.
#pragma once

#include <cstdint>
#include <span>

#include "daemon/dataplane/output.h"
#include "daemon/worker/hold_queue.h"
#include "daemon/worker/stages.h"
#include "lib/base/token_bucket.h"

namespace roost {

// In a flood of new flows the flow table only costs, and workers offer more than can be learned. So
// after a full burst that mostly missed, the next few go straight to the rules.
class FloodGuard {
 public:
  bool SkipsFlows(size_t packets) {
    to_skip_ = packets == kBurst && to_skip_ != 0 ? to_skip_ - 1 : 0;
    return to_skip_ != 0;
  }
  void Saw(size_t packets, size_t hits) {
    to_skip_ = packets == kBurst && hits < 4 ? kSkipped + 1 : 0;
  }

 private:
  static constexpr int kSkipped = 14;

  int to_skip_ = 0;
};

struct WorkerContext {
  WorkerContext(Dataplane& shared, size_t worker);

  // These two take the packet. The first counts it, and has its sender told.
  void Discard(rte_mbuf* packet, const DropInfo& drop, IcmpError error = IcmpError::kNone,
               uint16_t parameter = 0);
  void HandOver(Punt::Kind kind, const Punt& punt);

  // False if it is shed. `per_second` is the limit, if there is one.
  bool Post(Punt::Kind kind, const Punt& punt, double per_second = 0);

  Dataplane& dataplane;
  size_t number;
  Counters& counters;

  // The packets that are to be decided anew before any other goes on, from the last to the first.
  std::vector<Held> again;

  HoldQueue held;
  Output output;
  Sampler sampler;
  std::array<FloodGuard, 2> floods;       // By family.
  std::array<TokenBucket, 64> log_lines;  // By a hash of the rule's priority.
  Requests::Queue& requests;
  std::array<Opening, kBurst> openings;  // Those of one commit.

 private:
  std::array<std::array<TokenBucket, Punt::kKinds>, kMostPorts> allowances_;
};

// receive.cc: takes up to kBurst frames from a queue; checks their Ethernet headers and sorts them;
// and the same for a packet that has been held.
size_t Receive(WorkerContext& context, const Port& port, uint16_t queue, rte_mbuf** packets);
void Sort(WorkerContext& context, const InterfaceTable& interfaces, const Port& port,
          std::span<rte_mbuf* const> packets, Batch& batch);
void Readmit(const Held& held, Batch& batch);

// commit.cc: carries out what the stages have decided, for the first of the `rest` of a burst's
// packets. It stops early if it has filled `again`, and takes what it has done out of `rest`.
// Returns those that are to be sent.
template <typename Family>
uint32_t Commit(WorkerContext& context, Burst<Family>& burst, uint32_t& rest);

// record.cc: its part that counts, logs and remembers the verdicts of the packets that are `done`.
template <typename Family>
void RecordVerdicts(WorkerContext& context, const Burst<Family>& burst, uint32_t done);

// rewrite.cc: the one place that changes a forwarded packet's headers. It queues them in order.
template <typename Family>
void Rewrite(WorkerContext& context, const Burst<Family>& burst, uint32_t chosen);

}  // namespace roost
