// The fourth stage: flows and rules.
#include <bit>

#include "daemon/dataplane/outcome.h"
#include "daemon/dataplane/stages.h"

namespace roost {
namespace {

template <typename Family>
[[gnu::noinline]] void OfferFlows(Lane& lane, const Burst<Family>& burst, const Rulings& rulings) {
  auto& ring = lane.dataplane.inbox.offers[Family{}];
  if (ring.full()) return;
  Offer<Family> offers[kBurst];
  size_t count = 0;
  for (const size_t i : Bits(rulings.learnable))
    offers[count++] = {burst.keys[i], rulings.Lesson(i, burst.ingress[i]),
                       rulings.generation.number};
  ring.Push({offers, count});
}

// One hit in a burst is marked as alive, so a lone packet always is: the sampled one, or the next.
template <typename Family>
void MarkAHit(const Lane& lane, const Burst<Family>& burst, uint32_t hits) {
  const size_t i =
      (burst.sampled + std::countr_zero(std::rotr(hits, static_cast<int>(burst.sampled)))) % kBurst;
  burst.inquiry.Mark(i, lane.dataplane.tables.flow_mark.load(std::memory_order_relaxed));
}

template <typename Family>
[[gnu::noinline]] void DropOrSteer(Lane& lane, Burst<Family>& burst, const Rulings& rulings) {
  for (const size_t i : Bits(rulings.special)) {
    if (const std::optional<Drop> reason = DropFor(rulings, i)) {
      lane.Discard(burst.packets[i], *reason, burst.ingress[i]);
      burst.gone |= 1U << i;
    } else {
      burst.groups[i] = rulings.decisions[i].group;
    }
  }
}

}  // namespace

template <typename Family>
void Filter(Lane& lane, Burst<Family>& burst) {
  Counters::Flows& counters = lane.counters.flows[Family::kIsV6];
  if (!burst.filtered) return counters.misses.Add(burst.size);

  Rulings& rulings = lane.rulings;
  if (burst.tracked) {
    Track(lane, burst);
    burst.inquiry.Finish(rulings, burst.tracking.verdicts());
    Connect(lane, burst, rulings);
  } else {
    burst.inquiry.Finish(rulings);
  }
  const RuleSet& rules = burst.inquiry.rules();
  if (!rules.empty()) rules.Count(lane.number, {rulings.matches, burst.size}, burst.sizes);
  const size_t hits = std::popcount(rulings.configured | rulings.learned);
  counters.hits.Add(hits);
  counters.misses.Add(burst.size - hits);

  if (!burst.resting) {
    lane.floods[Family::kIsV6].Saw(burst.size, hits);
    if (rulings.learned != 0) MarkAHit(lane, burst, rulings.learned);
    if (rulings.learnable != 0) OfferFlows(lane, burst, rulings);
  }
  if (rulings.special != 0) DropOrSteer(lane, burst, rulings);
}

template void Filter(Lane&, Burst<Ipv4>&);
template void Filter(Lane&, Burst<Ipv6>&);

}  // namespace roost
