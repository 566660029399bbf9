// What a commit keeps of the verdicts: counts, lines for the log, and what flows and connections
// are to remember.
#include <bit>

#include "daemon/worker/context.h"
#include "lib/base/column_vectors.h"

namespace roost {
namespace {

// A connection remembers what holds for its established packets, and a pin for all. A flow may be
// learned only if it has neither, and its rule would decide it in any state. Gives those.
template <typename Family>
[[gnu::noinline]] uint32_t RememberInRecords(const Burst<Family>& burst, uint32_t learnable) {
  const track::Tracking<Family>& tracking = burst.tracking;
  for (const size_t i : Bits(learnable & tracking.memorable))
    tracking.Remember(i, burst.verdicts.CacheValue(i, burst.ingress[i]));
  if (!burst.tracked) return learnable & ~tracking.memorable;
  learnable &= tracking.unconnected;
  for (const size_t i : Bits(learnable)) {
    if (!burst.rules().IgnoresState(burst.verdicts.slot(i))) learnable &= ~(1U << i);
  }
  return learnable;
}

template <typename Family>
[[gnu::noinline]] void OfferFlows(WorkerContext& context, const Burst<Family>& burst,
                                  uint32_t learnable) {
  auto& ring = context.dataplane.inbox.offers[Family{}];
  if (ring.full()) return;
  Offer<Family> offers[kBurst];
  size_t count = 0;
  for (const size_t i : Bits(learnable))
    offers[count++] = {burst.keys[i], burst.verdicts.CacheValue(i, burst.ingress[i]),
                       burst.verdicts.generation.number};
  ring.Push({offers, count});
}

// One hit in a burst is marked as alive, so a lone packet always is: the sampled one, or the next.
template <typename Family>
void MarkAHit(const WorkerContext& context, const Burst<Family>& burst, uint32_t hits) {
  const size_t i =
      (burst.sampled + std::countr_zero(std::rotr(hits, static_cast<int>(burst.sampled)))) % kBurst;
  burst.policy.Mark(i, context.dataplane.tables.flow_mark.load(std::memory_order_relaxed));
}

template <typename Family>
[[gnu::noinline]] void LogMatch(WorkerContext& context, const Burst<Family>& burst, size_t i,
                                RuleSlot slot) {
  constexpr double kLinesEachSecond = 10;
  const StoredRule& rule = burst.rules().rule(slot);
  const bool over = slot == burst.verdicts.slot(i) && HasBit(burst.dropped, i) &&
                    burst.faults[i].reason == Drop::kRuleLimit;
  TokenBucket& allowance = context.log_lines[Mix(rule.priority) % context.log_lines.size()];
  if (!allowance.Take(kLinesEachSecond, kLinesEachSecond, std::chrono::steady_clock::now()) ||
      !context.dataplane.logged.Push({FlowTuple::Of(burst.keys[i]), burst.traits[i], rule.priority,
                                      burst.sizes[i], over ? Verdict::kDrop : rule.decision.verdict,
                                      rule.decision.continues})) {
    context.counters.unlogged.Add();
  }
}

template <typename Family>
[[gnu::noinline]] void RecordPassed(WorkerContext& context, const Burst<Family>& burst,
                                    uint32_t packets) {
  for (const size_t i : Bits(packets)) {
    burst.policy.ForEachPassed(burst.verdicts, i, [&](RuleSlot slot) {
      burst.rules().Count(context.number, slot, 1, burst.sizes[i]);
      if (burst.rules().decision(slot).logs) LogMatch(context, burst, i, slot);
      return true;
    });
  }
}

}  // namespace

template <typename Family>
void RecordVerdicts(WorkerContext& context, const Burst<Family>& burst, uint32_t done) {
  const Verdicts& verdicts = burst.verdicts;
  Counters::Flows& counters = context.counters.flows[Family::kIsV6];
  const size_t judged = std::popcount(done & ~(burst.unsound | burst.discovery));
  if (!burst.filtered) return counters.misses.Add(judged);
  const size_t hits = std::popcount(done & (verdicts.configured | verdicts.learned));
  counters.hits.Add(hits);
  counters.misses.Add(judged - hits);

  const RuleSet& rules = burst.rules();
  if (done == kWholeBurst && AreAlike(verdicts.matches, UINT32_MAX)) {
    // As under `state established`, where each addition would wait for the one before.
    rules.Count(context.number, verdicts.matches[0], kBurst, Total(burst.sizes));
  } else if (done == burst.all()) {
    rules.Count(context.number, {verdicts.matches, burst.size}, burst.sizes);
  } else {
    for (const size_t i : Bits(done))
      rules.Count(context.number, verdicts.matches[i], 1, burst.sizes[i]);
  }
  if (verdicts.passed.any != 0) RecordPassed(context, burst, verdicts.passed.any & done);
  for (const size_t i : Bits(verdicts.logged & done)) LogMatch(context, burst, i, verdicts.slot(i));

  uint32_t learnable = verdicts.learnable & done;
  if (learnable != 0 && burst.examined != 0) learnable = RememberInRecords(burst, learnable);
  if (burst.skips_flows) return;
  context.floods[Family::kIsV6].Saw(burst.size, hits);
  if ((verdicts.learned & done) != 0) MarkAHit(context, burst, verdicts.learned & done);
  if (learnable != 0) OfferFlows(context, burst, learnable);
}

template void RecordVerdicts(WorkerContext&, const Burst<Ipv4>&, uint32_t);
template void RecordVerdicts(WorkerContext&, const Burst<Ipv6>&, uint32_t);

}  // namespace roost
