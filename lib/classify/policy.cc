#include "lib/classify/policy.h"

#include <algorithm>

namespace roost {
namespace {

// Later fragments have no ports, so a first fragment that was steered by its ports would part from
// them. As in Linux, all follow the routes instead.
void KeepFragmentsTogether(Decision& decision, bool by_ports) {
  if (decision.verdict == Verdict::kVia && by_ports) decision = {};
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
    const Match& match = rules.rule(out.slots[i]).match;
    const bool by_ports = (configured >> i & 1) != 0
                              ? HasPorts(keys[i].protocol)
                              : match.sport || match.dport || match.tcp_flags || match.icmp_type;
    if (traits[i].Has(PacketTraits::kFragment)) KeepFragmentsTogether(out.decisions[i], by_ports);
    if ((evasive >> i & 1) != 0) out.decisions[i] = {Verdict::kDrop};
  }

  out.special = 0;
  for (size_t i = 0; i < keys.size(); ++i) {
    out.special |= static_cast<uint32_t>(out.decisions[i].verdict != Verdict::kAccept) << i;
  }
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
