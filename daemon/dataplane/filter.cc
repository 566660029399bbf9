// The second stage: flows and rules.
#include <bit>

#include "daemon/dataplane/lane.h"
#include "daemon/dataplane/outcome.h"
#include "lib/classify/policy.h"

namespace roost {
namespace {

template <typename Family>
void OfferFlows(Lane& lane, const FlowKey<Family>* keys, const InterfaceId* ingress,
                const Rulings& rulings) {
  auto& ring = lane.dataplane.inbox.offers[Family{}];
  if (ring.full()) return;
  Offer<Family> offers[kBurst];
  size_t count = 0;
  for (uint32_t rest = rulings.learnable; rest != 0; rest &= rest - 1) {
    const int i = std::countr_zero(rest);
    const auto value =
        FlowValue::Learned(rulings.generation.first_stamp + ingress[i], rulings.slots[i]);
    offers[count++] = {keys[i], value.bits(), rulings.generation.number};
  }
  ring.Push({offers, count});
}

// One hit in a burst is marked, so a lone packet always is.
template <typename Family>
void MarkAHit(Lane& lane, const FlowTable<Family>& flows, const FlowKey<Family>* keys,
              uint32_t hits) {
  const int start = static_cast<int>(Mix(++lane.bursts) % kBurst);
  const size_t i = (start + std::countr_zero(std::rotr(hits, start))) % kBurst;
  flows.Mark(keys[i], lane.dataplane.tables.flow_mark.load(std::memory_order_relaxed));
}

}  // namespace

template <typename Family>
void Filter(Lane& lane, Burst<Family>& burst) {
  const Tables& tables = lane.dataplane.tables;
  // In this order: a transaction publishes flows before rules, and flows learned under older rules
  // must not meet newer ones that have the same stamp.
  const RuleSet& rules = tables.rules.Read();
  const FlowTable<Family>* const flows = tables.flows[Family{}].Read();
  Counters::Flows& counters = lane.counters.flows[Family::kIsV6];
  const size_t size = burst.size;
  if (flows == nullptr && rules.empty()) {
    counters.misses.Add(size);
    return;
  }

  FlowKey<Family> keys[kBurst];
  PacketTraits traits[kBurst];
  for (size_t i = 0; i < size; ++i) {
    traits[i] = ParseTransport(burst.Packet(i), keys[i]);
    traits[i].ingress = burst.ingress[i];
  }
  // In a flood of new flows the table only costs, and workers offer more than can be learned. So
  // after a full burst that mostly missed, the next few go straight to the rules.
  constexpr uint8_t kRest = 3;
  uint8_t& to_rest = lane.bursts_to_rest[Family::kIsV6];
  const bool resting = to_rest != 0 && size == kBurst &&
                       !tables.flows[Family{}].has_configured.load(std::memory_order_relaxed);
  Rulings rulings;
  Decide<Family>(resting ? nullptr : flows, rules, {keys, size}, traits, rulings);

  const int hits = std::popcount(rulings.configured | rulings.learned);
  counters.hits.Add(hits);
  counters.misses.Add(size - hits);
  to_rest = resting ? to_rest - 1 : size == kBurst && hits < 4 ? kRest : 0;
  if (rulings.learnable != 0 && !resting) OfferFlows(lane, keys, burst.ingress, rulings);
  if (rulings.learned != 0 && flows != nullptr) MarkAHit(lane, *flows, keys, rulings.learned);
  if (!rules.empty()) {
    for (size_t i = 0; i < size; ++i)
      rules.Count(lane.number, rulings.slots[i], burst.headers[i]->packet_size());
  }

  for (uint32_t rest = rulings.special; rest != 0; rest &= rest - 1) {
    const int i = std::countr_zero(rest);
    if (const std::optional<Drop> reason = DropFor(rulings, i)) {
      lane.Discard(burst.packets[i], *reason, burst.ingress[i]);
      burst.gone |= 1U << i;
    } else {
      burst.steered |= 1U << i;
      burst.steered_groups[i] = rulings.decisions[i].group;
    }
  }
}

template void Filter(Lane&, Burst<Ipv4>&);
template void Filter(Lane&, Burst<Ipv6>&);

}  // namespace roost
