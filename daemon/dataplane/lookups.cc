// The third stage: starts the lookups, and reads as far as they have fetched.
#include "daemon/dataplane/stages.h"

namespace roost {

template <typename Family>
void StartLookups(Lane& lane, Burst<Family>& burst) {
  const Tables& tables = lane.dataplane.tables;
  tables.fibs[Family{}].Start(burst.Destinations(), burst.routes);
  burst.tracked = false;
  burst.pinning.table = nullptr;
  if (burst.pinning.pins != nullptr && lane.expects_pins[Family::kIsV6]) StartPins(lane, burst);
  if (!burst.filtered) return;

  // In this order: a transaction publishes flows before rules, and flows learned under older rules
  // must not meet newer ones that have the same stamp.
  const RuleSet& rules = tables.rules.Read();
  const SharedFlows<Family>& shared = tables.flows[Family{}];
  burst.resting = !shared.has_configured.load(std::memory_order_relaxed) &&
                  lane.floods[Family::kIsV6].Rests(burst.size);
  burst.inquiry.Start(burst, burst.resting ? nullptr : shared.Read(), rules);
  burst.sampled = lane.random.Below(burst.size);
  burst.tracked = rules.tracks();
  if (burst.tracked) {
    burst.tracking.Start(burst, *tables.connections.load(std::memory_order_acquire),
                         lane.dataplane.isa, lane.fetches);
  }
}

template <typename Family>
void AdvancePrefixes(Burst<Family>& burst) {
  Fib<Family>::Advance(burst.Destinations(), burst.routes);
  if (burst.filtered) burst.inquiry.AdvanceSets();
}

template <typename Family>
void AdvanceFlows(Lane& lane, Burst<Family>& burst) {
  if (burst.tracked) burst.tracking.Advance(lane.fetches);
  if (burst.pinning.table != nullptr) AdvancePins(lane, burst);
  if (!burst.filtered) return;
  burst.inquiry.Advance(&lane.fetches);
  if (burst.inquiry.flows() != nullptr) burst.inquiry.FetchMark(burst.sampled);
}

template <typename Family>
void FinishRoutes(Burst<Family>& burst) {
  Fib<Family>::Finish(burst.Destinations(), burst.routes, burst.groups);
}

template void StartLookups(Lane&, Burst<Ipv4>&);
template void StartLookups(Lane&, Burst<Ipv6>&);
template void AdvancePrefixes(Burst<Ipv4>&);
template void AdvancePrefixes(Burst<Ipv6>&);
template void AdvanceFlows(Lane&, Burst<Ipv4>&);
template void AdvanceFlows(Lane&, Burst<Ipv6>&);
template void FinishRoutes(Burst<Ipv4>&);
template void FinishRoutes(Burst<Ipv6>&);

}  // namespace roost
