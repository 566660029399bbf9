#include "lib/classify/policy.h"

#include <algorithm>

#include "lib/base/intrinsics.h"

namespace roost {
namespace {

// Four lanes, which every x86-64 processor has.
using Four = uint32_t __attribute__((vector_size(16)));

uint32_t Signs(Four lanes) { return _mm_movemask_ps(reinterpret_cast<__m128>(lanes)); }

// Moves the nth row to the place of the nth bit.
[[gnu::noinline]] void Spread(PassedRules& passed, uint32_t places) {
  const uint32_t packed = std::exchange(passed.any, 0);
  for (size_t from = std::popcount(places); from-- != 0;) {
    const size_t to = std::bit_width(places) - 1;
    places ^= 1U << to;
    if (!HasBit(packed, from)) continue;
    passed.rows[to] = passed.rows[from];
    passed.any |= 1U << to;
  }
}

uint32_t SpecialAmong(const RuleMatch* matches) {
  uint32_t special = 0;
#pragma GCC unroll 8
  for (size_t i = 0; i < kBurst; i += 4)
    special |= Signs(LoadRaw<Four>(&matches[i]) << (31 - kRuleSlotBits)) << i;
  return special;
}

// By the index and the guards.
template <typename Family>
RuleMatch ClassifyAlone(const RuleSet& rules, const Subject<Family>& packet, PassedRules& passed) {
  RuleMatch match = kNoRule;
  rules.Classify<Family>({&packet.key, 1}, &packet.traits, &match, packet.facts, packet.sets,
                         &passed);
  for (const size_t place : Bits(rules.guards().present())) {
    const Guards::Guard& guard = rules.guards().rules[place];
    const StoredRule& rule = rules.rule(SlotOf(guard.match));
    if (match != kNoRule && rules.rule(SlotOf(match)).priority < guard.priority) break;
    if (!rule.MatchesFlow(packet) || !rule.MatchesPacket(packet)) continue;
    if (!rule.decision.continues) return guard.match;
    passed.Note(0, guard.rank());
  }
  return match;
}

// Those that come before the rule that decides. The index is asked again for what the row lacks.
template <typename Family>
void WalkPassed(const RuleSet& rules, const Subject<Family>& packet, PassedRules::Row row,
                RuleSlot deciding, RuleVisitor visit) {
  while (true) {
    for (const uint64_t rank : std::span(row.ranks).first(row.size)) {
      const bool is_late = deciding != kNoRule && rank >> 32 >= rules.rule(deciding).priority;
      if (is_late || !visit(SlotOf(rank))) return;
    }
    if (row.size < PassedRules::kMost) return;
    PassedRules more;
    more.floor = row.ranks.back();
    ClassifyAlone(rules, packet, more);
    if (more.any == 0) return;
    row = more.rows[0];
  }
}

}  // namespace

uint32_t Verdicts::Matching(RuleMatch match) const {
  uint32_t same = 0;
#pragma GCC unroll 8
  for (size_t i = 0; i < kBurst; i += 4) same |= Signs(LoadRaw<Four>(&matches[i]) == match) << i;
  return same;
}

template <typename Family>
void PolicyLookup<Family>::Start(const Columns<Family>& packets, const FlowTable<Family>* flows,
                                 const RuleSet& rules, const SetTables& sets,
                                 const FlowTable<Family>* overlay) {
  overlay_ = overlay;
  sets_ = &sets;
  packets_ = &packets;
  flows_ = flows;
  rules_ = &rules;
  // Before any flow is read, since an id is used again once its flows are gone.
  generation_ = rules.generation();
  if (flows != nullptr) flows->Start(Keys(), search_);
  probe_count_ = rules.guards().probes.size();
  if (probe_count_ != 0) StartProbes();
}

template <typename Family>
[[gnu::noinline]] void PolicyLookup<Family>::StartProbes() {
  auto* search = probes_;
  const FlowKey<Family>* const keys = packets_->keys;
  const size_t count = packets_->size;
  for (const auto& [set, of_source] : rules_->guards().probes) {
    const auto field = of_source ? &FlowKey<Family>::source : &FlowKey<Family>::destination;
    for (size_t i = 0; i < count; ++i) search->addresses[i] = (keys[i].*field).number();
    search->count = count;
    TableOf<Family>(*sets_, set).Start(*search++);
  }
}

template <typename Family>
void PolicyLookup<Family>::Advance(FetchQueue* queue) {
  if (flows_ != nullptr) flows_->Advance(Keys(), search_, values_, queue);
}

template <typename Family>
void PolicyLookup<Family>::Finish(uint32_t chosen, Verdicts& out, const cuckoo::Value* remembered) {
  out.generation = generation_;
  out.Clear();
  if (flows_ != nullptr) Recall(chosen, out);
  const uint32_t odd = packets_->odd & chosen;
  if (odd != 0) [[unlikely]]
    DistrustOdd(odd, out);
  uint32_t open = chosen & ~(out.configured | out.learned | out.evasive);
  if (remembered != nullptr) open &= ~RecallConnections(remembered, open & ~odd, out);
  if (open != 0) AskRules(open, out);
  if (!rules_->guards().rules.empty()) AskGuards(chosen, out);
  if ((out.special | odd) != 0) DecideSpecial(odd, out);
  if (out.passed.any != 0) FollowPassed(out);
  for (const size_t i : Bits(FirstBits(packets_->size) & ~chosen)) out.matches[i] = kNoRule;
}

// Writes the match of each value that was learned under these rules and on its packet's port. The
// others get kNoRule.
template <typename Family>
[[gnu::always_inline]] inline typename PolicyLookup<Family>::Recalled PolicyLookup<Family>::Read(
    const cuckoo::Value* values, RuleMatch* matches) const {
  static_assert(sizeof(PacketTraits) == 8 && offsetof(PacketTraits, ingress) == 4);
  const PacketTraits* const traits = packets_->traits;
  const uint32_t first_id = generation_.first_id;
  uint32_t learned = 0;
  uint32_t configured = 0;
  uint32_t special = 0;
#pragma GCC unroll 8
  for (size_t i = 0; i < kBurst; i += 4) {
    const Four four = LoadRaw<Four>(&values[i]);
    const Four ids = four >> FlowValue::kGenerationShift;
    const Four ingress = __builtin_shufflevector(LoadRaw<Four>(&traits[i]),
                                                 LoadRaw<Four>(&traits[i + 2]), 1, 3, 5, 7) &
                         0xffff;
    const Four is_learned = ids == ingress + first_id;
    StoreRaw(&matches[i], four & is_learned & kMatchMask);
    learned |= Signs(is_learned) << i;
    configured |= Signs(ids == 0 && four != cuckoo::kAbsent) << i;
    special |= Signs(four << (31 - kRuleSlotBits)) << i;
  }
  const uint32_t present = FirstBits(packets_->size);
  return {learned & present, configured & present, special};
}

template <typename Family>
[[gnu::noinline]] void PolicyLookup<Family>::ReadOverlay() {
  for (size_t i = 0; i < packets_->size; ++i) {
    const cuckoo::Value value = overlay_->Find(packets_->keys[i]);
    if (value != cuckoo::kAbsent) values_[i] = value;
  }
}

// Takes what the flow table knows.
template <typename Family>
void PolicyLookup<Family>::Recall(uint32_t chosen, Verdicts& out) {
  flows_->Finish(Keys(), search_, values_);
  if (overlay_ != nullptr) ReadOverlay();
  const Recalled flows = Read(values_, out.matches);
  out.learned = flows.learned & chosen;
  out.configured = flows.configured & chosen;
  out.special = flows.special & (out.learned | out.configured);
}

// Returns those of the `open` packets that their connections have decided.
template <typename Family>
uint32_t PolicyLookup<Family>::RecallConnections(const cuckoo::Value* remembered, uint32_t open,
                                                 Verdicts& out) const {
  const bool all_open = open == FirstBits(packets_->size);
  RuleMatch matches[kBurst];
  const Recalled connections = Read(remembered, all_open ? out.matches : matches);
  const uint32_t known = connections.learned & open;
  for (const size_t i : Bits(all_open ? 0 : known)) out.matches[i] = matches[i];
  out.special |= connections.special & known;
  return known;
}

// No learned flow speaks for an odd packet, and a configured one only if it shows its ports.
template <typename Family>
[[gnu::noinline]] void PolicyLookup<Family>::DistrustOdd(uint32_t odd, Verdicts& out) const {
  const FlowKey<Family>* const keys = packets_->keys;
  const PacketTraits* const traits = packets_->traits;
  out.learned &= ~odd;
  for (const size_t i : Bits(odd)) {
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
void PolicyLookup<Family>::AskRules(uint32_t open, Verdicts& out) {
  const FlowKey<Family>* const keys = packets_->keys;
  const PacketTraits* const traits = packets_->traits;
  uint32_t learnable = 0;
  if (rules_->has_only_guards()) {
    std::ranges::fill(out.matches, kNoRule);
    out.special &= out.configured;
    return;
  }
  if (open == FirstBits(packets_->size)) {
    learnable = rules_->Classify<Family>(Keys(), traits, out.matches, Facts(0), sets_, &out.passed);
  } else {
    FlowKey<Family> open_keys[kBurst];
    PacketTraits open_traits[kBurst];
    RuleMatch matches[kBurst];
    size_t count = 0;
    for (const size_t i : Bits(open)) {
      open_keys[count] = keys[i];
      open_traits[count++] = traits[i];
    }
    PacketFacts* const facts = Facts(0) != nullptr ? open_facts_ : nullptr;
    size_t filled = 0;
    for (const size_t i : Bits(facts != nullptr ? open : 0)) facts[filled++] = packets_->facts[i];
    const uint32_t packed = rules_->Classify<Family>({open_keys, count}, open_traits, matches,
                                                     facts, sets_, &out.passed);
    count = 0;
    for (const size_t i : Bits(open)) {
      learnable |= (packed >> count & 1) << i;
      out.matches[i] = matches[count++];
    }
    if (out.passed.any != 0) Spread(out.passed, open);
  }
  out.learnable = generation_.learning() ? learnable & ~packets_->odd : 0;
  out.special |= SpecialAmong(out.matches) & open;
}

// A guard decides where it matches and outranks the rule in hand. That is never remembered.
template <typename Family>
[[gnu::noinline]] void PolicyLookup<Family>::AskGuards(uint32_t chosen, Verdicts& out) {
  const Guards& guards = rules_->guards();
  uint32_t members[Guards::kMostProbes];
  for (size_t i = 0; i < guards.probes.size(); ++i)
    members[i] = Membership<Family>::Finish(probes_[i]);
  uint32_t open = chosen & ~(out.configured | out.evasive);
  for (const size_t place : Bits(guards.present())) {
    const Guards::Guard& guard = guards.rules[place];
    uint32_t hits = open;
    for (const size_t probe : Bits(guard.inside)) hits &= members[probe];
    for (const size_t probe : Bits(guard.outside)) hits &= ~members[probe];
    const StoredRule& rule = rules_->rule(SlotOf(guard.match));
    for (const size_t i : Bits(guard.asks_more ? hits : 0)) {
      const Subject<Family> packet = {packets_->keys[i], packets_->traits[i], Facts(i), sets_};
      if (!rule.MatchesFlow(packet) || !rule.MatchesPacket(packet, false)) hits ^= 1U << i;
    }
    if (rule.decision.continues) {
      for (const size_t i : Bits(hits)) out.passed.Note(i, guard.rank());
      continue;
    }
    open &= ~hits;
    for (const size_t i : Bits(hits)) {
      if (out.matches[i] != kNoRule && rules_->rule(out.slot(i)).priority < guard.priority) {
        hits ^= 1U << i;
      } else {
        out.matches[i] = guard.match;
      }
    }
    out.learned &= ~hits;
    out.learnable &= ~hits;
    out.special = (guard.match & kSpecial) != 0 ? out.special | hits : out.special & ~hits;
  }
}

template <typename Family>
RuleSlot RuleThatSteersFragments(const RuleSet& rules, const SetTables& sets, FlowKey<Family> key,
                                 PacketTraits traits, PacketFacts facts) {
  key.source_port = key.destination_port = 0;
  traits.flags = PacketTraits::kFragment | PacketTraits::kLaterFragment;
  facts.icmp_code.reset();
  const Subject<Family> packet = {key, traits, &facts, &sets};
  PassedRules passed;
  const RuleMatch match = ClassifyAlone(rules, packet, passed);
  RuleSlot steering = kNoRule;
  const auto look = [&](RuleSlot slot) {
    if (rules.decision(slot).Steers(Family::kIsV6)) steering = slot;
    return steering == kNoRule;
  };
  if (passed.any != 0) WalkPassed(rules, packet, passed.rows[0], SlotOf(match), look);
  if (steering == kNoRule) look(SlotOf(match));
  return steering;
}

template <typename Family>
[[gnu::noinline]] void PolicyLookup<Family>::DecideSpecial(uint32_t odd, Verdicts& out) const {
  const FlowKey<Family>* const keys = packets_->keys;
  const PacketTraits* const traits = packets_->traits;
  uint32_t special = 0;
  uint32_t limited = 0;
  uint32_t logged = 0;
  // A rule decides alone for all but the odd and the configured.
  const uint32_t apart = odd | (out.special & out.configured);
  for (const size_t i : Bits(out.special & ~apart)) {
    const Decision& decision = out.decisions[i] = rules_->decision(out.slot(i));
    limited |= static_cast<uint32_t>(decision.limited) << i;
    logged |= static_cast<uint32_t>(decision.logs) << i;
    special |= static_cast<uint32_t>(decision.verdict != Verdict::kAccept &&
                                     !(Family::kIsV6 && decision.v4_only))
               << i;
  }
  for (const size_t i : Bits(apart)) {
    const bool configured = HasBit(out.configured, i);
    Decision decision =
        configured ? FlowValue(values_[i]).decision() : rules_->decision(out.slot(i));
    limited |= static_cast<uint32_t>(decision.limited) << i;
    logged |= static_cast<uint32_t>(decision.logs) << i;
    const bool passes = decision.verdict == Verdict::kAccept || decision.verdict == Verdict::kVia;
    const bool flow_has_all = configured && !HasPorts(keys[i].protocol);
    if (HasBit(out.evasive, i)) {
      decision = {Verdict::kDrop};
    } else if (passes && !flow_has_all && !rules_->tracks() &&
               traits[i].Has(PacketTraits::kFragment) &&
               !traits[i].Has(PacketTraits::kLaterFragment)) {
      decision = rules_->decision(
          RuleThatSteersFragments(*rules_, *sets_, keys[i], traits[i], packets_->facts[i]));
      out.led |= 1U << i;
    }
    if (Family::kIsV6 && decision.v4_only) decision = {};
    out.decisions[i] = decision;
    special |= static_cast<uint32_t>(decision.verdict != Verdict::kAccept) << i;
  }
  out.special = special;
  out.limited = limited;
  out.logged = logged;
}

template <typename Family>
void PolicyLookup<Family>::ForEachPassed(const Verdicts& verdicts, size_t i,
                                         RuleVisitor visit) const {
  if (!HasBit(verdicts.passed.any, i)) return;
  WalkPassed<Family>(*rules_, {packets_->keys[i], packets_->traits[i], Facts(i), sets_},
                     verdicts.passed.rows[i], verdicts.slot(i), visit);
}

// The first `via` wins.
template <typename Family>
[[gnu::noinline]] void PolicyLookup<Family>::FollowPassed(Verdicts& out) const {
  for (const size_t i : Bits(out.passed.any)) {
    bool may_steer = out.Passes(i) && !HasBit(out.led, i);
    ForEachPassed(out, i, [&](RuleSlot slot) {
      const Decision decision = rules_->decision(slot);
      out.notrack |= static_cast<uint32_t>(decision.notrack) << i;
      if (decision.Steers(Family::kIsV6) && std::exchange(may_steer, false)) {
        out.decisions[i] = decision;
        out.special |= 1U << i;
      }
      return true;
    });
  }
}

template RuleSlot RuleThatSteersFragments(const RuleSet&, const SetTables&, FlowKey<Ipv4>,
                                          PacketTraits, PacketFacts);
template RuleSlot RuleThatSteersFragments(const RuleSet&, const SetTables&, FlowKey<Ipv6>,
                                          PacketTraits, PacketFacts);
template class PolicyLookup<Ipv4>;
template class PolicyLookup<Ipv6>;

}  // namespace roost
