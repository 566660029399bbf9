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
Fall FallOf(const Burst<Family>& burst, const Rulings& rulings, size_t i, Drop reason) {
  const bool by_rule = rulings.slot(i) != kNoRule;
  return {reason, burst.ingress[i], false,
          by_rule ? &burst.inquiry.rules().rule(rulings.slot(i)) : nullptr};
}

// It reads only the columns, since the packets that are `over` their limit are gone.
template <typename Family>
[[gnu::noinline]] void LogMatches(Lane& lane, const Burst<Family>& burst, const Rulings& rulings,
                                  uint32_t over) {
  constexpr double kLinesEachSecond = 10;
  const auto now = std::chrono::steady_clock::now();
  for (const size_t i : Bits(rulings.logged)) {
    const StoredRule& rule = burst.inquiry.rules().rule(rulings.slot(i));
    TokenBucket& allowance = lane.log_lines[Mix(rule.priority) % lane.log_lines.size()];
    if (!allowance.Take(kLinesEachSecond, kLinesEachSecond, now) ||
        !lane.dataplane.logged.Push({FlowTuple::Of(burst.keys[i]), burst.traits[i], rule.priority,
                                     burst.sizes[i],
                                     HasBit(over, i) ? Verdict::kDrop : rule.decision.verdict})) {
      lane.counters.unlogged.Add();
    }
  }
}

template <typename Family>
[[gnu::noinline]] void DropOrSteer(Lane& lane, Burst<Family>& burst, const Rulings& rulings) {
  for (const size_t i : Bits(rulings.special)) {
    if (const std::optional<Drop> reason = DropFor(rulings, i)) {
      lane.Discard(burst.packets[i], FallOf(burst, rulings, i, *reason));
      burst.gone |= 1U << i;
    } else {
      burst.groups[i] = rulings.decisions[i].group;
    }
  }
}

template <typename Family>
[[gnu::noinline]] void GatherFacts(Lane& lane, Burst<Family>& burst) {
  for (size_t i = 0; i < burst.size; ++i)
    burst.facts[i] = FactsOf<Family>(burst.Packet(i), burst.traits[i]);
  for (const size_t i : Bits(burst.local)) {
    burst.facts[i].to_self =
        lane.dataplane.interfaces.OwnerOf(burst.destinations[i], burst.ingress[i]).has_value();
  }
  if (!burst.inquiry.rules().Needs(kReadsEgress)) return;
  for (const size_t i : Bits(FirstBits(burst.size) & ~burst.local))
    burst.facts[i].egress = EgressOf(lane, burst, i);
}

// Each rule takes all its packets at once. One that has been parked does not pay twice. Gives
// those that it has dropped.
template <typename Family>
[[gnu::noinline]] uint32_t Police(Lane& lane, Burst<Family>& burst, Rulings& rulings) {
  const Limiter::Time now = std::chrono::steady_clock::now();
  uint32_t over = 0;
  for (uint32_t rest = rulings.limited & ~burst.paid; rest != 0;) {
    const RuleMatch match = rulings.matches[*Bits(rest)];
    const uint32_t packets = rulings.Matching(match) & rest;
    over |= burst.inquiry.rules()
                .rule(SlotOf(match))
                .details->limiter->Police(lane.number, packets, burst.keys, burst.sizes, now);
    rest ^= packets;
  }
  for (const size_t i : Bits(over))
    lane.Discard(burst.packets[i], FallOf(burst, rulings, i, Drop::kRuleLimit));
  burst.gone |= over;
  burst.paid |= rulings.limited;
  rulings.special &= ~over;
  return over;
}

}  // namespace

template <typename Family>
void Filter(Lane& lane, Burst<Family>& burst) {
  Counters::Flows& counters = lane.counters.flows[Family::kIsV6];
  const cuckoo::Value* const pinned = burst.pinning.table != nullptr ? FinishPins(burst) : nullptr;
  if (!burst.filtered) return counters.misses.Add(burst.decided ? 0 : burst.size);

  Rulings& rulings = lane.rulings;
  const RuleSet& rules = burst.inquiry.rules();
  if (rules.Needs(kReadsFacts)) GatherFacts(lane, burst);
  if (burst.tracked) Track(lane, burst);
  burst.inquiry.Finish(rulings, burst.tracked ? burst.tracking.verdicts() : pinned);
  if (burst.gone != 0) rulings.Omit(burst.gone);
  const uint32_t over = rulings.limited != 0 ? Police(lane, burst, rulings) : 0;
  if (burst.tracked) Connect(lane, burst, rulings);
  if (pinned != nullptr && !burst.tracked && rulings.learnable != 0)
    TeachPins(lane, burst, rulings);
  if (rulings.logged != 0) LogMatches(lane, burst, rulings, over);
  if (!rules.empty()) rules.Count(lane.number, {rulings.matches, burst.size}, burst.sizes);
  const size_t hits = std::popcount(rulings.configured | rulings.learned);
  counters.hits.Add(hits);
  counters.misses.Add(burst.size - hits -
                      (rulings.omitted != 0 ? std::popcount(rulings.omitted) : 0));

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
