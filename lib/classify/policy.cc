#include "lib/classify/policy.h"

#include <algorithm>

namespace roost {
namespace {

// Later fragments show no ports, flags or type. So a first fragment that is let pass goes where
// they will: by the flow or the rule that matches without those.
template <typename Family>
Decision SteerLikeLaterFragments(const RuleSet& rules, FlowKey<Family> key, PacketTraits traits) {
  key.source_port = key.destination_port = 0;
  traits.flags = PacketTraits::kFragment | PacketTraits::kLaterFragment;
  RuleMatch match{};
  rules.Classify<Family>({&key, 1}, &traits, &match);
  const Decision decision = rules.decision(match.slot);
  return decision.verdict == Verdict::kVia ? decision : Decision();
}

}  // namespace

template <typename Family>
void Decide(const FlowTable<Family>* flows, const RuleSet& rules,
            std::span<const FlowKey<Family>> keys, const PacketTraits* traits, Rulings& out) {
  const Generation generation = rules.generation();
  const uint32_t all = (uint64_t{1} << keys.size()) - 1;
  uint32_t configured = 0;
  uint32_t learned = 0;
  uint32_t learnable = 0;
  uint32_t odd = 0;
  constexpr uint8_t kOdd =
      PacketTraits::kFragment | PacketTraits::kHidesPorts | PacketTraits::kHidesDetail;
  for (size_t i = 0; i < keys.size(); ++i)
    odd |= static_cast<uint32_t>((traits[i].flags & kOdd) != 0) << i;

  cuckoo::Value values[kBurst];
  if (flows != nullptr) {
    flows->Lookup(keys, values);
    for (size_t i = 0; i < keys.size(); ++i) {
      const FlowValue value(values[i]);
      configured |= static_cast<uint32_t>(value.is_configured()) << i;
      learned |= static_cast<uint32_t>(value.HasStamp(generation.first_stamp + traits[i].ingress))
                 << i;
      out.slots[i] = value.slot();
    }
    learned &= generation.learning() ? ~odd : 0;
  }

  uint32_t evasive = 0;
  for (uint32_t rest = odd; rest != 0; rest &= rest - 1) [[unlikely]] {
    const int i = std::countr_zero(rest);
    if (HasPorts(keys[i].protocol) && !traits[i].Has(PacketTraits::kHasPorts))
      configured &= ~(1U << i);
    const bool hides = traits[i].Has(PacketTraits::kHidesPorts) ||
                       (traits[i].Has(PacketTraits::kHidesDetail) && rules.reads_detail() &&
                        (configured >> i & 1) == 0);
    evasive |= static_cast<uint32_t>(hides) << i;
  }
  configured &= ~evasive;

  const uint32_t open = all & ~(configured | learned | evasive);
  if (rules.empty()) {
    std::fill_n(out.slots, keys.size(), kNoRule);
  } else if (open == all) {
    RuleMatch matches[kBurst];
    rules.Classify(keys, traits, matches);
    for (size_t i = 0; i < keys.size(); ++i) {
      out.slots[i] = matches[i].slot;
      learnable |= static_cast<uint32_t>(matches[i].learnable) << i;
    }
  } else if (open != 0) {
    FlowKey<Family> open_keys[kBurst];
    PacketTraits open_traits[kBurst];
    RuleMatch matches[kBurst];
    size_t count = 0;
    for (uint32_t rest = open; rest != 0; rest &= rest - 1, ++count) {
      open_keys[count] = keys[std::countr_zero(rest)];
      open_traits[count] = traits[std::countr_zero(rest)];
    }
    rules.Classify<Family>({open_keys, count}, open_traits, matches);
    const RuleMatch* match = matches;
    for (uint32_t rest = open; rest != 0; rest &= rest - 1, ++match) {
      out.slots[std::countr_zero(rest)] = match->slot;
      learnable |= static_cast<uint32_t>(match->learnable) << std::countr_zero(rest);
    }
  }

  for (uint32_t rest = configured | evasive; rest != 0; rest &= rest - 1) {
    out.slots[std::countr_zero(rest)] = kNoRule;
  }
  for (size_t i = 0; i < keys.size(); ++i) out.decisions[i] = rules.decision(out.slots[i]);
  for (uint32_t rest = configured; rest != 0; rest &= rest - 1) {
    out.decisions[std::countr_zero(rest)] = FlowValue(values[std::countr_zero(rest)]).decision();
  }
  for (uint32_t rest = odd; rest != 0; rest &= rest - 1) [[unlikely]] {
    const int i = std::countr_zero(rest);
    const bool passes =
        out.decisions[i].verdict == Verdict::kAccept || out.decisions[i].verdict == Verdict::kVia;
    const bool flow_has_all = (configured >> i & 1) != 0 && !HasPorts(keys[i].protocol);
    if (passes && !flow_has_all && traits[i].Has(PacketTraits::kFragment) &&
        !traits[i].Has(PacketTraits::kLaterFragment)) {
      out.decisions[i] = SteerLikeLaterFragments(rules, keys[i], traits[i]);
    }
    if ((evasive >> i & 1) != 0) out.decisions[i] = {Verdict::kDrop};
  }

  uint32_t special = 0;
  for (size_t i = 0; i < keys.size(); ++i) {
    if (Family::kIsV6 && out.decisions[i].v4_only) [[unlikely]]
      out.decisions[i] = {};
    special |= static_cast<uint32_t>(out.decisions[i].verdict != Verdict::kAccept) << i;
  }
  out.special = special;
  out.generation = generation;
  out.configured = configured;
  out.learned = learned;
  out.learnable = generation.learning() ? learnable & ~odd : 0;
  out.evasive = evasive;
}

template void Decide(const FlowTable<Ipv4>*, const RuleSet&, std::span<const FlowKey<Ipv4>>,
                     const PacketTraits*, Rulings&);
template void Decide(const FlowTable<Ipv6>*, const RuleSet&, std::span<const FlowKey<Ipv6>>,
                     const PacketTraits*, Rulings&);

}  // namespace roost
