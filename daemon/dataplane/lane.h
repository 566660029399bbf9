// What the stages of one worker share.
#pragma once

#include <cstdint>

#include "daemon/dataplane/dataplane.h"
#include "daemon/dataplane/output.h"
#include "daemon/dataplane/waiting.h"
#include "lib/base/token_bucket.h"
#include "lib/classify/policy.h"

namespace roost {

// In a flood of new flows the flow table only costs, and workers offer more than can be learned. So
// after a full burst that mostly missed, the next few go straight to the rules.
class FloodGuard {
 public:
  bool Rests(size_t packets) {
    to_rest_ = packets == kBurst && to_rest_ != 0 ? to_rest_ - 1 : 0;
    return to_rest_ != 0;
  }
  void Saw(size_t packets, size_t hits) {
    to_rest_ = packets == kBurst && hits < 4 ? kRest + 1 : 0;
  }

 private:
  static constexpr int kRest = 14;

  int to_rest_ = 0;
};

struct Lane {
  Lane(Dataplane& shared, size_t worker)
      : dataplane(shared),
        number(worker),
        counters(shared.counters[worker]),
        output(shared, worker),
        sampler(shared.samples, counters, shared.workers()),
        openings(shared.openings.queues[worker]),
        waiting(Openings::SeatsEach(shared.workers())) {}

  // Each of these takes the packet.

  // Counts it, and has the sender told if the reason calls for that.
  void Discard(rte_mbuf* packet, const Fall& fall, uint16_t parameter = 0) {
    Discard(packet, fall, ErrorFor(fall.reason), parameter);
  }
  void Discard(rte_mbuf* packet, const Fall& fall, IcmpError error, uint16_t parameter);
  void HandOver(Punt::Kind kind, const Punt& punt);

  Dataplane& dataplane;
  size_t number;
  Counters& counters;
  Output output;
  Sampler sampler;
  Rulings rulings = {};
  FetchQueue fetches;
  Random random{SecretSeed()};
  std::array<FloodGuard, 2> floods;       // By family.
  std::array<TokenBucket, 64> log_lines;  // By a hash of the rule's priority.

  Openings::Queue& openings;
  WaitingRoom waiting;  // Its leaders open connections, and leave with the answers.
  Orphanage orphans;
  // Its leaders are first fragments that open nothing, and leave with their orphans before the next
  // burst is received. So it never fills.
  WaitingRoom reunited{2 * Orphanage::kMost};
  bool saw_first_fragment = false;  // Since the orphans were last looked at.

  std::array<bool, 2> expects_pins{};  // By family: many packets of the last burst were balanced.
  Orphanage strays;                    // Later fragments that wait for their first one's path.
  bool saw_stray_path = false;
  bool resumes_strays = false;

 private:
  // False if it is shed. `per_second` is the limit, if there is one.
  bool Post(Punt::Kind kind, const Punt& punt, double per_second);

  std::array<std::array<TokenBucket, Punt::kKinds>, kMostPorts> allowances_;
};

}  // namespace roost
