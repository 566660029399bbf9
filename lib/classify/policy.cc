#include "lib/classify/policy.h"

#include <algorithm>

#include "lib/base/intrinsics.h"

namespace roost {
namespace {

// Four lanes, which every x86-64 processor has.
using Four = uint32_t __attribute__((vector_size(16)));

uint32_t Signs(Four lanes) { return _mm_movemask_ps(reinterpret_cast<__m128>(lanes)); }

uint32_t SpecialAmong(const RuleMatch* matches) {
  uint32_t special = 0;
#pragma GCC unroll 8
  for (size_t i = 0; i < kBurst; i += 4)
    special |= Signs(LoadRaw<Four>(&matches[i]) << (31 - kRuleSlotBits)) << i;
  return special;
}

// Later fragments show no ports, flags or type. So a first fragment that is let pass goes where
// they will: by the flow or the rule that matches without those.
template <typename Family>
Decision SteerLikeLaterFragments(const RuleSet& rules, FlowKey<Family> key, PacketTraits traits) {
  key.source_port = key.destination_port = 0;
  traits.flags = PacketTraits::kFragment | PacketTraits::kLaterFragment;
  RuleMatch match = kNoRule;
  rules.Classify<Family>({&key, 1}, &traits, &match);
  const Decision decision = rules.decision(SlotOf(match));
  return decision.verdict == Verdict::kVia ? decision : Decision();
}

}  // namespace

template <typename Family>
void Inquiry<Family>::Start(const Columns<Family>& packets, const FlowTable<Family>* flows,
                            const RuleSet& rules) {
  packets_ = &packets;
  flows_ = flows;
  rules_ = &rules;
  // Before any flow is read, since a stamp is used again once its flows are gone.
  generation_ = rules.generation();
  if (flows != nullptr) flows->Start(Keys(), search_);
}

template <typename Family>
void Inquiry<Family>::Advance() {
  if (flows_ != nullptr) flows_->Advance(Keys(), search_, values_);
}

template <typename Family>
void Inquiry<Family>::Finish(Rulings& out, const cuckoo::Value* remembered) {
  out.generation = generation_;
  out.configured = out.learned = out.learnable = out.evasive = out.special = 0;
  if (flows_ != nullptr) Recall(out);
  if (packets_->odd != 0) [[unlikely]]
    DistrustOdd(out);
  uint32_t open = FirstBits(packets_->size) & ~(out.configured | out.learned | out.evasive);
  if (remembered != nullptr) open &= ~RecallConnections(remembered, open, out);
  if (open != 0) AskRules(open, out);
  if ((out.special | packets_->odd) != 0) DecideSpecial(out);
}

// Returns a bit for each value that was learned under these rules and on its packet's port, and
// writes its match. The others get kNoRule.
template <typename Family>
uint32_t Inquiry<Family>::TakeLearned(const cuckoo::Value* values, RuleMatch* matches) const {
  const PacketTraits* const traits = packets_->traits;
  const uint32_t first_stamp = generation_.first_stamp;
  uint32_t learned = 0;
#pragma GCC unroll 8
  for (size_t i = 0; i < kBurst; i += 4) {
    const Four four = LoadRaw<Four>(&values[i]);
    const Four ingress = {traits[i].ingress, traits[i + 1].ingress, traits[i + 2].ingress,
                          traits[i + 3].ingress};
    const Four is_learned = four >> FlowValue::kStampShift == ingress + first_stamp;
    StoreRaw(&matches[i], four & is_learned & kMatchMask);
    learned |= Signs(is_learned) << i;
  }
  return learned & FirstBits(packets_->size);
}

// Takes what the flow table knows.
template <typename Family>
void Inquiry<Family>::Recall(Rulings& out) {
  flows_->Finish(Keys(), search_, values_);
  out.learned = TakeLearned(values_, out.matches);
  uint32_t configured = 0;
#pragma GCC unroll 8
  for (size_t i = 0; i < kBurst; i += 4) {
    const Four values = LoadRaw<Four>(&values_[i]);
    configured |= Signs(values >> FlowValue::kStampShift == 0 && values != cuckoo::kAbsent) << i;
  }
  out.configured = configured & FirstBits(packets_->size);
  out.special = SpecialAmong(values_) & (out.learned | out.configured);
}

// Returns those of the `open` packets that their connections have decided.
template <typename Family>
uint32_t Inquiry<Family>::RecallConnections(const cuckoo::Value* remembered, uint32_t open,
                                            Rulings& out) const {
  uint32_t known = 0;
  if (open == FirstBits(packets_->size)) {
    known = TakeLearned(remembered, out.matches);
  } else {
    RuleMatch matches[kBurst];
    known = TakeLearned(remembered, matches) & open;
    for (const size_t i : Bits(known)) out.matches[i] = matches[i];
  }
  out.special |= SpecialAmong(remembered) & known;
  return known;
}

// No learned flow speaks for an odd packet, and a configured one only if it shows its ports.
template <typename Family>
[[gnu::noinline]] void Inquiry<Family>::DistrustOdd(Rulings& out) const {
  const FlowKey<Family>* const keys = packets_->keys;
  const PacketTraits* const traits = packets_->traits;
  out.learned &= ~packets_->odd;
  for (const size_t i : Bits(packets_->odd)) {
    if (HasPorts(keys[i].protocol) && !traits[i].Has(PacketTraits::kHasPorts))
      out.configured &= ~(1U << i);
    if (traits[i].Has(PacketTraits::kHidesPorts) ||
        (traits[i].Has(PacketTraits::kHidesDetail) && rules_->reads_detail() &&
         !HasBit(out.configured, i))) {
      out.evasive |= 1U << i;
    }
    out.matches[i] = kNoRule;
  }
  out.configured &= ~out.evasive;
  out.special &= out.learned | out.configured;
}

template <typename Family>
void Inquiry<Family>::AskRules(uint32_t open, Rulings& out) const {
  const FlowKey<Family>* const keys = packets_->keys;
  const PacketTraits* const traits = packets_->traits;
  uint32_t learnable = 0;
  if (rules_->empty()) {
    std::ranges::fill(out.matches, kNoRule);
    out.special &= out.configured;
    return;
  }
  if (open == FirstBits(packets_->size)) {
    learnable = rules_->Classify<Family>(Keys(), traits, out.matches);
  } else {
    FlowKey<Family> open_keys[kBurst];
    PacketTraits open_traits[kBurst];
    RuleMatch matches[kBurst];
    size_t count = 0;
    for (const size_t i : Bits(open)) {
      open_keys[count] = keys[i];
      open_traits[count++] = traits[i];
    }
    const uint32_t packed = rules_->Classify<Family>({open_keys, count}, open_traits, matches);
    count = 0;
    for (const size_t i : Bits(open)) {
      learnable |= (packed >> count & 1) << i;
      out.matches[i] = matches[count++];
    }
  }
  out.learnable = generation_.learning() ? learnable & ~packets_->odd : 0;
  out.special |= SpecialAmong(out.matches) & open;
}

template <typename Family>
[[gnu::noinline]] void Inquiry<Family>::DecideSpecial(Rulings& out) const {
  const FlowKey<Family>* const keys = packets_->keys;
  const PacketTraits* const traits = packets_->traits;
  uint32_t special = 0;
  for (const size_t i : Bits(out.special | packets_->odd)) {
    const bool configured = HasBit(out.configured, i);
    Decision decision =
        configured ? FlowValue(values_[i]).decision() : rules_->decision(out.slot(i));
    const bool passes = decision.verdict == Verdict::kAccept || decision.verdict == Verdict::kVia;
    const bool flow_has_all = configured && !HasPorts(keys[i].protocol);
    if (HasBit(out.evasive, i)) {
      decision = {Verdict::kDrop};
    } else if (passes && !flow_has_all && traits[i].Has(PacketTraits::kFragment) &&
               !traits[i].Has(PacketTraits::kLaterFragment)) {
      decision = SteerLikeLaterFragments(*rules_, keys[i], traits[i]);
    }
    if (Family::kIsV6 && decision.v4_only) decision = {};
    out.decisions[i] = decision;
    special |= static_cast<uint32_t>(decision.verdict != Verdict::kAccept) << i;
  }
  out.special = special;
}

template <typename Family>
Rulings Decide(const FlowTable<Family>* flows, const RuleSet& rules, const FlowKey<Family>& key,
               const PacketTraits& traits) {
  Columns<Family> packets = {};
  packets.keys[0] = key;
  packets.traits[0] = traits;
  packets.size = 1;
  packets.odd = traits.is_odd() ? 1 : 0;
  Rulings rulings = {};
  Inquiry<Family> inquiry = {};
  inquiry.Start(packets, flows, rules);
  inquiry.Advance();
  inquiry.Finish(rulings);
  return rulings;
}

template class Inquiry<Ipv4>;
template class Inquiry<Ipv6>;
template Rulings Decide(const FlowTable<Ipv4>*, const RuleSet&, const FlowKey<Ipv4>&,
                        const PacketTraits&);
template Rulings Decide(const FlowTable<Ipv6>*, const RuleSet&, const FlowKey<Ipv6>&,
                        const PacketTraits&);

}  // namespace roost
