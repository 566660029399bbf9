// The readers' side of a rule index.
#include <bit>

#include "lib/classify/box_match.h"
#include "lib/classify/rule_index.h"

namespace roost::classify {

template <typename Family>
struct RuleIndex<Family>::Burst {
  const FlowKey<Family>* keys;
  const PacketTraits* traits;
  Box<Family> points[kBurst];
  Rank best[kBurst];

  // The best rule that matches the packet's flow and looks at more than that.
  Rank best_varying[kBurst];
};

template <typename Family>
[[gnu::noinline]] void RuleIndex<Family>::ScanCarefully(List<Family> list, Burst& burst,
                                                        size_t packet) const {
  for (uint32_t i = 0; i < list.size() && list.ranks()[i] < burst.best[packet]; ++i) {
    if (PortableBoxes::Holding(&list.boxes()[i], 1, burst.points[packet]) == 0) continue;
    const Rank rank = list.ranks()[i];
    const StoredRule& rule = rules_[SlotOf(rank)];
    if (!rule.MatchesFlow(burst.keys[packet], burst.traits[packet])) continue;
    if (rule.VariesWithinFlow())
      burst.best_varying[packet] = std::min(burst.best_varying[packet], rank);
    if (rule.MatchesPacket(burst.traits[packet])) burst.best[packet] = rank;
  }
}

template <typename Family>
template <typename Kernel>
void RuleIndex<Family>::ClassifyWith(std::span<const FlowKey<Family>> keys,
                                     const PacketTraits* traits, RuleMatch* matches) const {
  Burst burst;
  burst.keys = keys.data();
  burst.traits = traits;
  for (size_t i = 0; i < keys.size(); ++i) {
    SetPoint(keys[i], traits[i], burst.points[i].low);
    burst.best[i] = kNone;
    burst.best_varying[i] = kNone;
  }
  for (size_t i = 0; i < keys.size(); ++i) {
    Box<Family>& point = burst.points[i];
    for (size_t lane = 0; lane < point.low.size(); ++lane)
      point.inverted_high[lane] = ~point.low[lane];
  }

  Unit* const arena = arena_.data();
  // These two acquiring loads pair with the stores of Publish and Replace.
  for (auto next = groups_.begin(); const Group* group = next->load(std::memory_order_acquire);
       ++next) {
    const Lanes<Family> mask = group->mask;
    const Head* const heads = group->heads.data();
    const int shift = group->shift;
    Head found[kBurst];
    uint8_t packets[kBurst];
    size_t count = 0;
    for (size_t i = 0; i < keys.size(); ++i) {
      const uint64_t hash = HashMasked(burst.points[i].low, mask);
      const Head head = __atomic_load_n(&heads[hash >> shift], __ATOMIC_ACQUIRE);
      found[count] = head;
      packets[count] = i;
      count += static_cast<size_t>((head & FilterBit(hash)) != 0) &
               static_cast<size_t>(head < burst.best[i]);
    }

    for (size_t j = 0; j < count; ++j) {
      __builtin_prefetch(&arena[OffsetOf(found[j])]);
      __builtin_prefetch(&arena[OffsetOf(found[j]) + 2]);
    }
    for (size_t j = 0; j < count; ++j) {
      const size_t i = packets[j];
      const List<Family> list = {&arena[OffsetOf(found[j])]};
      const uint32_t size = list.size();
      uint32_t at = 0;
      uint32_t holding = Kernel::Holding(list.boxes(), size, burst.points[i]);
      while (size - at > kBoxesAtOnce && holding == 0) [[unlikely]] {
        at += kBoxesAtOnce;
        if (list.ranks()[at] > burst.best[i]) break;
        holding = Kernel::Holding(list.boxes() + at, size - at, burst.points[i]);
      }
      const uint64_t hit = -static_cast<uint64_t>(holding != 0);
      const Rank rank = list.ranks()[at + (std::countr_zero(holding) & hit)];
      if ((rank & hit & kPicky) != 0) [[unlikely]] {
        ScanCarefully(list, burst, i);
      } else {
        burst.best[i] = std::min(burst.best[i], rank | ~hit);
      }
    }
  }

  for (size_t i = 0; i < keys.size(); ++i) {
    const bool none = burst.best[i] == kNone;
    matches[i] = {none ? kNoRule : SlotOf(burst.best[i]),
                  burst.best_varying[i] == kNone || burst.best_varying[i] > burst.best[i]};
  }
}

template <typename Family>
[[ROOST_AVX2, gnu::flatten]] void RuleIndex<Family>::ClassifyAvx2(
    std::span<const FlowKey<Family>> keys, const PacketTraits* traits, RuleMatch* matches) const {
  ClassifyWith<Avx2Boxes>(keys, traits, matches);
}

template <typename Family>
[[ROOST_AVX512, gnu::flatten]] void RuleIndex<Family>::ClassifyAvx512(
    std::span<const FlowKey<Family>> keys, const PacketTraits* traits, RuleMatch* matches) const {
  ClassifyWith<Avx512Boxes>(keys, traits, matches);
}

template <typename Family>
void RuleIndex<Family>::Classify(std::span<const FlowKey<Family>> keys, const PacketTraits* traits,
                                 RuleMatch* matches) const {
  if (isa_ == Isa::kAvx512) {
    ClassifyAvx512(keys, traits, matches);
  } else if (isa_ == Isa::kAvx2) {
    ClassifyAvx2(keys, traits, matches);
  } else {
    ClassifyWith<PortableBoxes>(keys, traits, matches);
  }
}

template void RuleIndex<Ipv4>::Classify(std::span<const FlowKey<Ipv4>>, const PacketTraits*,
                                        RuleMatch*) const;
template void RuleIndex<Ipv6>::Classify(std::span<const FlowKey<Ipv6>>, const PacketTraits*,
                                        RuleMatch*) const;

}  // namespace roost::classify
