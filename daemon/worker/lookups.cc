// Starts the lookups, and reads as far as they have fetched.
#include "daemon/worker/stages.h"

namespace roost {

template <typename Family>
void StartLookups(const Dataplane& dataplane, Burst<Family>& burst, FetchQueue* fetches) {
  const Snapshot& snapshot = *burst.snapshot;
  const Snapshot::OfFamily<Family>& tables = snapshot.families[Family{}];
  Fib<Family>::Start(*tables.fib, burst.Destinations(), burst.routes);
  burst.first_fragments = burst.later_fragments = 0;
  if (burst.odd != 0 && (burst.tracked || snapshot.balances)) FindFirstFragments(burst);
  if (burst.filtered)
    burst.policy.Start(burst, burst.skips_flows ? nullptr : tables.flows, *snapshot.rules,
                       snapshot.sets, tables.overlay);
  burst.has_tuples = burst.tracked || burst.expects_pins;
  if (burst.has_tuples) burst.tracking.Start(burst, burst.connections(), dataplane.isa, fetches);
}

template <typename Family>
void AdvancePrefixes(Burst<Family>& burst) {
  Fib<Family>::Advance(burst.Destinations(), burst.routes);
  if (burst.filtered) burst.policy.AdvanceSets();
}

template <typename Family>
void AdvanceFlows(Burst<Family>& burst, FetchQueue* fetches) {
  if (burst.has_tuples) burst.tracking.Advance(fetches);
  if (!burst.filtered) return;
  burst.policy.Advance(fetches);
  if (burst.policy.flows() != nullptr) burst.policy.FetchMark(burst.sampled);
}

// A new flow is judged on the path of its hash, so that its verdict does not go by the loads. If it
// passes there, it takes the lighter of two paths, unless it would be dropped on that.
template <typename Family>
void DecideAlone(const Dataplane& dataplane, Burst<Family>& burst) {
  burst.sampled = 0;
  burst.skips_flows = burst.expects_pins = false;
  const auto passes = [&](bool chooses) {
    burst.chooses = chooses;
    StartLookups(dataplane, burst, nullptr);
    AdvanceFlows(burst, nullptr);
    FinishRoutes(dataplane, burst);
    Track(dataplane, burst);
    Resolve(dataplane, burst);
    Filter(dataplane, burst);
    return burst.dropped == 0;
  };
  if (passes(false) && CanPin(burst, 0) && !passes(true)) passes(false);
  burst.chooses = true;
}

template void StartLookups(const Dataplane&, Burst<Ipv4>&, FetchQueue*);
template void StartLookups(const Dataplane&, Burst<Ipv6>&, FetchQueue*);
template void AdvancePrefixes(Burst<Ipv4>&);
template void AdvancePrefixes(Burst<Ipv6>&);
template void AdvanceFlows(Burst<Ipv4>&, FetchQueue*);
template void AdvanceFlows(Burst<Ipv6>&, FetchQueue*);
template void DecideAlone(const Dataplane&, Burst<Ipv4>&);
template void DecideAlone(const Dataplane&, Burst<Ipv6>&);

}  // namespace roost
