// Flows and rules.
#include "daemon/worker/stages.h"

namespace roost {
namespace {

template <typename Family>
[[gnu::noinline]] void GatherFacts(Burst<Family>& burst, uint32_t chosen) {
  for (const size_t i : Bits(chosen)) {
    PacketFacts& facts = burst.facts[i] = FactsOf<Family>(burst.Packet(i), burst.traits[i]);
    const track::FirstFragment* const first = burst.tracked ? burst.FirstOf(i) : nullptr;
    if (first != nullptr) {
      facts = {first->length, std::nullopt, first->hop_limit};
      if (burst.traits[i].Has(PacketTraits::kHasIcmpType)) facts.icmp_code = first->icmp_code;
    }
    if (HasBit(burst.local, i)) {
      facts.local = true;
      facts.to_self =
          burst.snapshot->interfaces->OwnerOf(burst.destinations[i], burst.ingress[i]).has_value();
    } else if (!DropFor(burst.forwardings[i])) {
      facts.egress = burst.adjacency(i).interface();
    }
  }
}

template <typename Family>
[[gnu::noinline]] void DropOrSteer(const Dataplane& dataplane, Burst<Family>& burst) {
  const Verdicts& verdicts = burst.verdicts;
  for (const size_t i : Bits(verdicts.special)) {
    const Decision& decision = verdicts.decisions[i];
    const bool by_flow = HasBit(verdicts.configured, i);
    if (HasBit(verdicts.evasive, i)) {
      burst.MarkDropped(i, Drop::kHiddenHeader);
    } else if (decision.verdict == Verdict::kDrop) {
      burst.MarkDropped(i, by_flow ? Drop::kFlowDrop : Drop::kRuleDrop);
    } else if (decision.verdict == Verdict::kReject) {
      burst.MarkDropped(i, by_flow ? Drop::kFlowReject : Drop::kRuleReject);
    } else if (!HasBit(burst.local, i)) {
      burst.groups[i] = decision.group;
      burst.balanced &= ~(1U << i);
      burst.unpinned &= ~(1U << i);
      Redirect(dataplane, burst, i, dataplane.tables.next_hops.group(decision.group));
    }
  }
}

}  // namespace

template <typename Family>
void Filter(const Dataplane& dataplane, Burst<Family>& burst) {
  Verdicts& verdicts = burst.verdicts;
  burst.opens = 0;
  if (!burst.filtered) return verdicts.Clear();
  const uint32_t chosen = burst.all() & ~(burst.unsound | burst.discovery);
  if (burst.rules().Needs(kReadsFacts)) GatherFacts(burst, chosen);
  burst.policy.Finish(chosen, verdicts, burst.examined != 0 ? burst.tracking.verdicts() : nullptr);
  if (verdicts.special != 0) DropOrSteer(dataplane, burst);
  if (burst.examined == 0) return;
  for (const size_t i : Bits(burst.tracking.opening & ~(burst.dropped | verdicts.notrack)))
    burst.opens |= static_cast<uint32_t>(!burst.rules().decision(verdicts.slot(i)).notrack) << i;
}

template void Filter(const Dataplane&, Burst<Ipv4>&);
template void Filter(const Dataplane&, Burst<Ipv6>&);

}  // namespace roost
