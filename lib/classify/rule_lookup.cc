// The readers' side of a rule index.
//
// Each step runs over all the packets that need it before the next begins, so that their cache
// misses overlap and few branches depend on a packet.
#include <bit>

#include "lib/classify/box_match.h"
#include "lib/classify/rule_index.h"

namespace roost::classify {
namespace {

template <typename Family, typename Kernel>
class Search {
 public:
  Search(const StoredRule* rules, Unit* arena, std::span<const FlowKey<Family>> keys,
         const PacketTraits* traits)
      : rules_(rules), arena_(arena), keys_(keys), traits_(traits) {
    for (size_t i = 0; i < keys.size(); ++i) {
      SetPoint(keys[i], traits[i], points_[i].low);
      best_[i] = best_varying_[i] = kNone;
    }
  }

  // Notes the lists of one group that may hold a better rule, and searches them.
  void Probe(const Lanes<Family> mask, const Head* heads, int shift) {
    uint32_t visits[kBurst];
    size_t count = 0;
    for (size_t i = 0; i < keys_.size(); ++i) {
      const uint64_t hash = HashMasked(points_[i].low, mask);
      const Head head =
          __atomic_load_n(&heads[hash >> shift], __ATOMIC_ACQUIRE);  // Pairs with Replace.
      __builtin_prefetch(&arena_[OffsetOf(head)]);
      visits[count] = OffsetOf(head) << 8 | i;
      count +=
          static_cast<size_t>((head & FilterBit(hash)) != 0) & static_cast<size_t>(head < best_[i]);
    }
    if (!std::exchange(completed_, true)) CompletePoints();

    uint32_t short_visits[kBurst];
    size_t short_count = 0;
    size_t long_count = 0;
    for (size_t j = 0; j < count; ++j) {
      const uint32_t visit = visits[j];
      const bool is_long = ListOf(visit).size() > kLongestScanned;
      short_visits[short_count] = visits[long_count] = visit;
      short_count += !is_long;
      long_count += is_long;
    }
    for (const uint32_t visit : std::span(short_visits, short_count))
      Scan(ListOf(visit), PacketOf(visit));
    if (long_count != 0) Sieve({visits, long_count});
  }

  void Report(RuleMatch* matches) const {
    for (size_t i = 0; i < keys_.size(); ++i) {
      matches[i] = {best_[i] == kNone ? kNoRule : SlotOf(best_[i]),
                    (best_varying_[i] == kNone) || (best_varying_[i] > best_[i])};
    }
  }

 private:
  static constexpr size_t kNibbles = 4 * Layout<Family>::kLanes;

  // A visit is a list's offset, and below it a packet.
  List<Family> ListOf(uint32_t visit) const { return List<Family>(&arena_[visit >> 8]); }
  static size_t PacketOf(uint32_t visit) { return visit & 0xff; }

  // Done late, since a wide load of what narrow stores have just written would stall.
  void CompletePoints() {
    for (size_t i = 0; i < keys_.size(); ++i) Kernel::Complete(points_[i], nibbles_[i]);
  }

  void Scan(List<Family> list, size_t packet) {
    const uint32_t holding = Kernel::Holding(list.boxes(), list.size(), points_[packet]);
    const uint64_t hit = -static_cast<uint64_t>(holding != 0);
    const Rank rank = list.ranks()[std::countr_zero(holding) & hit];
    if ((rank & hit & kPicky) != 0) [[unlikely]] {
      Settle(list, 0, holding, packet);
    } else {
      best_[packet] = std::min(best_[packet], rank | ~hit);
    }
  }

  void Sieve(std::span<const uint32_t> visits) {
    Candidates candidates[kBurst];
    uint8_t words[kBurst];
    for (size_t j = 0; j < visits.size(); ++j) {
      words[j] = Kernel::Sieve(ListOf(visits[j]), 0, nibbles_[PacketOf(visits[j])], candidates[j]);
    }
    // Mostly there is no candidate, or the first is the answer.
    uint32_t firsts[kBurst];
    uint32_t some = 0;
    uint32_t open = 0;
    for (size_t j = 0; j < visits.size(); ++j) {
      const List<Family> list = ListOf(visits[j]);
      const int word = std::countr_zero(words[j] | 0x80U);
      firsts[j] = (64 * word + std::countr_zero(candidates[j][word])) &
                  -static_cast<uint32_t>(words[j] != 0);
      __builtin_prefetch(&list.boxes()[firsts[j]]);
      __builtin_prefetch(&list.ranks()[firsts[j]]);
      some |= static_cast<uint32_t>(words[j] != 0) << j;
      open |= static_cast<uint32_t>(list.size() > kCandidates) << j;
    }
    for (; some != 0; some &= some - 1) {
      const int j = std::countr_zero(some);
      const List<Family> list = ListOf(visits[j]);
      const size_t packet = PacketOf(visits[j]);
      const Rank rank = list.ranks()[firsts[j]];
      const bool hit =
          Kernel::Holds(list.boxes()[firsts[j]], points_[packet]) & ((rank & kPicky) == 0);
      best_[packet] = std::min(best_[packet], rank | (static_cast<Rank>(hit) - 1));
      open = (open & ~(1U << j)) | static_cast<uint32_t>(rank < best_[packet]) << j;
    }
    for (; open != 0; open &= open - 1) {
      const int j = std::countr_zero(open);
      SettleLong(ListOf(visits[j]), PacketOf(visits[j]), words[j], candidates[j]);
    }
  }

  void SettleLong(List<Family> list, size_t packet, uint32_t words, Candidates& candidates) {
    for (uint32_t first = 0;; words = Kernel::Sieve(list, first, nibbles_[packet], candidates)) {
      for (; words != 0; words &= words - 1) {
        const int word = std::countr_zero(words);
        if (Settle(list, first + 64 * word, candidates[word], packet)) return;
      }
      first += kCandidates;
      if (first >= list.size() || list.ranks()[first] > best_[packet]) return;
    }
  }

  // Tries candidates in full, from rule `first` on. Returns whether the list needs no more.
  bool Settle(List<Family> list, uint32_t first, uint64_t candidates, size_t packet) {
    for (; candidates != 0; candidates &= candidates - 1) {
      const uint32_t i = first + std::countr_zero(candidates);
      const Rank rank = list.ranks()[i];
      if (rank > best_[packet]) return true;
      if (!Kernel::Holds(list.boxes()[i], points_[packet])) continue;
      if ((rank & kPicky) != 0 && !Satisfies(rank, packet)) continue;
      best_[packet] = rank;
      return true;
    }
    return false;
  }

  [[gnu::noinline]] bool Satisfies(Rank rank, size_t packet) {
    const StoredRule& rule = rules_[SlotOf(rank)];
    if (!rule.MatchesFlow(keys_[packet], traits_[packet])) return false;
    if (rule.VariesWithinFlow()) best_varying_[packet] = std::min(best_varying_[packet], rank);
    return rule.MatchesPacket(traits_[packet]);
  }

  const StoredRule* rules_;
  Unit* arena_;
  std::span<const FlowKey<Family>> keys_;
  const PacketTraits* traits_;
  bool completed_ = false;
  Box<Family> points_[kBurst];
  uint8_t nibbles_[kBurst][kNibbles];
  Rank best_[kBurst];
  Rank best_varying_[kBurst];  // The best rule that matches the flow and looks at more than that.
};

}  // namespace

template <typename Family>
template <typename Kernel>
void RuleIndex<Family>::ClassifyWith(std::span<const FlowKey<Family>> keys,
                                     const PacketTraits* traits, RuleMatch* matches) const {
  Search<Family, Kernel> search(rules_, arena_.data(), keys, traits);
  // Pairs with Publish.
  for (auto next = groups_.begin(); const Group* group = next->load(std::memory_order_acquire);
       ++next) {
    search.Probe(group->mask, group->heads.data(), group->shift);
  }
  search.Report(matches);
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
