// The readers' side of a rule index.
//
// Each step runs over all the packets that need it before the next begins, so that their cache
// misses overlap and few branches depend on a packet.
#include <bit>

#include "lib/classify/rule_index.h"
#include "lib/classify/rule_kernels_avx512.h"

namespace roost::classify {
namespace {

template <typename Family, typename Kernel>
class Search {
 public:
  Search(const StoredRule* rules, Unit* arena, std::span<const FlowKey<Family>> keys,
         const PacketTraits* traits, const PacketFacts* facts, const SetTables* sets,
         PassedRules* passed)
      : rules_(rules),
        arena_(arena),
        keys_(keys),
        traits_(traits),
        facts_(facts),
        sets_(sets),
        passed_(passed) {
    Kernel::SetPoints(keys, traits, points_);
    best_.fill(kNone);
  }

  // The groups that follow are of this view.
  void Turn(View view) {
    if constexpr (Family::kIsV6) {
      FlowKey<Family> folded[kBurst];
      for (size_t i = 0; i < keys_.size(); ++i) {
        folded[i] = keys_[i];
        if ((view & kOfSource) != 0) folded[i].source = FoldTop(keys_[i].source);
        if ((view & kOfDestination) != 0) folded[i].destination = FoldTop(keys_[i].destination);
      }
      Kernel::template SetPoints<Family>({folded, keys_.size()}, traits_, points_);
    }
  }

  // Searches those lists of one group that may hold a better rule.
  void Probe(const Lanes<Family>& mask, HeadTable table) {
    Kernel::Select(points_, keys_.size(), mask, table, best_.data(), visits_);
    if (visits_.counts == decltype(visits_.counts){}) return;
    const std::span<const uint32_t> scans = Take(kScanned);
    for (const uint32_t visit : scans) {
      __builtin_prefetch(ListOf(visit));
      __builtin_prefetch(ListOf(visit) + 2);
    }
    size_t count = Sift<kNarrow>(0);
    count = Sift<kMedium>(count);
    count = Sift<kWide>(count);
    for (const uint32_t visit : scans) Scan(visit);
    if (inexact_count_ != 0) [[unlikely]]
      ScanInexact();
    while (count != 0) count = TryCandidates(count);
  }

  uint32_t Report(RuleMatch* matches) const {
    RuleMatch all[kBurst];
    for (size_t i = 0; i < kBurst; ++i) all[i] = best_[i] & kMatchMask;
    keys_.size() == kBurst ? std::copy_n(all, kBurst, matches)
                           : std::copy_n(all, keys_.size(), matches);
    uint32_t learnable = FirstBits(keys_.size());
    for (const size_t i : Bits(varying_))
      learnable ^= static_cast<uint32_t>(best_varying_[i] <= best_[i]) << i;
    return learnable;
  }

 private:
  // A visit to a long list that has candidates left.
  struct Open {
    uint32_t visit;
    uint32_t words;  // A bit for each word of the candidates that is not zero.
  };

  std::span<const uint32_t> Take(ListKind kind) {
    return {visits_.all[kind], std::exchange(visits_.counts[kind], 0)};
  }
  Unit* ListOf(uint32_t visit) const { return &arena_[visit >> 8]; }
  static size_t PacketOf(uint32_t visit) { return visit & 0xff; }

  void Scan(uint32_t visit) {
    const ShortList<Family> list(ListOf(visit));
    const size_t packet = PacketOf(visit);
    const uint32_t holding = Kernel::Holding(list, points_.rows[packet]);
    const uint64_t hit = -static_cast<uint64_t>(holding != 0);
    const Rank rank = list.ranks()[std::countr_zero(holding) & hit];
    if ((rank & hit & kInexact) == 0) [[likely]] {
      best_[packet] = std::min(best_[packet], rank | ~hit);
      return;
    }
    const StoredRule* const rule = &rules_[SlotOf(rank)];
    __builtin_prefetch(rule);
    __builtin_prefetch(reinterpret_cast<const char*>(rule + 1) - 1);
    inexact_[inexact_count_++] = {visit, holding};
  }

  // The scans that met an inexact rule, which has been fetched meanwhile.
  void ScanInexact() {
    for (auto [visit, holding] : std::span(inexact_, std::exchange(inexact_count_, 0))) {
      const Rank* const ranks = ShortList<Family>(ListOf(visit)).ranks();
      while (holding != 0 && !Settles(ranks[std::countr_zero(holding)], PacketOf(visit)))
        holding &= holding - 1;
    }
  }

  // Adds to the `count` open visits, and returns their new number.
  template <ListKind Kind>
  size_t Sift(size_t count) {
    const std::span<const uint32_t> visits = Take(Kind);
    for (const uint32_t visit : visits) {
      Kernel::FindRows(LongList<Family>(ListOf(visit)), points_.rows[PacketOf(visit)],
                       sieves_[PacketOf(visit)]);
    }
    for (const uint32_t visit : visits) {
      const LongList<Family> list(ListOf(visit));
      Sieve& sieve = sieves_[PacketOf(visit)];
      if (Kind == kWide && list.size() > kSieved) [[unlikely]] {
        SearchInParts(list, PacketOf(visit), sieve);
        continue;
      }
      const uint32_t words = Kernel::template Sift<Kind>(list.rows(), list.row_bytes(), sieve);
      open_[count] = {visit, words};
      count += words != 0;
    }
    return count;
  }

  // Tries the first candidate of each open visit, which is mostly the answer. Returns how many stay
  // open.
  size_t TryCandidates(size_t count) {
    const RankedBox<Family>* firsts[kBurst];
    for (size_t j = 0; j < count; ++j) {
      Open& open = open_[j];
      const size_t word = std::countr_zero(open.words);
      uint64_t& candidates = sieves_[PacketOf(open.visit)].candidates[word];
      firsts[j] =
          &LongList<Family>(ListOf(open.visit)).entries()[64 * word + std::countr_zero(candidates)];
      __builtin_prefetch(firsts[j]);
      __builtin_prefetch(reinterpret_cast<const char*>(firsts[j] + 1) - 1);
      candidates &= candidates - 1;
      open.words &= open.words - static_cast<uint32_t>(candidates == 0);
    }
    size_t still_open = 0;
    for (size_t j = 0; j < count; ++j) {
      const Open open = open_[j];
      const size_t packet = PacketOf(open.visit);
      const Rank rank = firsts[j]->rank;
      const bool holds = Kernel::Holds(firsts[j]->box, points_.rows[packet]);
      if ((rank & kInexact) == 0) [[likely]] {
        best_[packet] = std::min(best_[packet], rank | (static_cast<Rank>(holds) - 1));
      } else if (holds) {
        Settles(rank, packet);
      }
      open_[still_open] = open;
      still_open +=
          static_cast<size_t>(rank < best_[packet]) & static_cast<size_t>(open.words != 0);
    }
    return still_open;
  }

  void SearchInParts(LongList<Family> list, size_t packet, Sieve& sieve) {
    for (size_t first = 0; first < list.size() && list.entries()[first].rank < best_[packet];
         first += kSieved) {
      const size_t bytes = std::min<size_t>(kSieved / 8, list.row_bytes() - first / 8);
      uint32_t words = Kernel::template Sift<kWide>(list.rows() + first / 8, bytes, sieve);
      for (; words != 0; words &= words - 1) {
        const size_t word = std::countr_zero(words);
        for (uint64_t rest = sieve.candidates[word]; rest != 0; rest &= rest - 1) {
          const auto& [rank, box] = list.entries()[first + 64 * word + std::countr_zero(rest)];
          if (Kernel::Holds(box, points_.rows[packet]) && Settles(rank, packet)) return;
        }
      }
    }
  }

  // Takes a rule whose box holds the packet. Returns whether later ones need no look.
  bool Settles(Rank rank, size_t packet) {
    if (rank > best_[packet]) return true;
    if ((rank & kInexact) != 0 && !Satisfies(rank, packet)) return false;
    best_[packet] = rank;
    return true;
  }

  [[gnu::noinline, gnu::flatten]] bool Satisfies(Rank rank, size_t packet) {
    const StoredRule& rule = rules_[SlotOf(rank)];
    const Subject<Family> subject = {keys_[packet], traits_[packet],
                                     facts_ != nullptr ? &facts_[packet] : nullptr, sets_};
    if (!rule.MatchesFlow(subject)) return false;
    if ((rule.needs() & kVaries) != 0 || rule.decision.continues) {
      const bool has_one = (varying_ >> packet & 1) != 0;
      best_varying_[packet] = has_one ? std::min(best_varying_[packet], rank) : rank;
      varying_ |= 1U << packet;
    }
    if (!rule.MatchesPacket(subject)) return false;
    if (rule.decision.continues && passed_ != nullptr) passed_->Note(packet, rank);
    return !rule.decision.continues;
  }

  const StoredRule* rules_;
  Unit* arena_;
  std::span<const FlowKey<Family>> keys_;
  const PacketTraits* traits_;
  const PacketFacts* facts_;
  const SetTables* sets_;
  PassedRules* passed_;
  Points<Family> points_;
  std::array<Rank, kBurst> best_;

  // The best rule that matches the flow and looks at more than that or continues, for the packets
  // that have one.
  uint32_t varying_ = 0;
  Rank best_varying_[kBurst];

  Visits visits_;
  Open open_[kBurst];
  Open inexact_[kBurst];  // With a bit for each rule that holds the packet.
  size_t inexact_count_ = 0;
  Sieve sieves_[kBurst];
};

}  // namespace

template <typename Family>
template <typename Kernel>
uint32_t RuleIndex<Family>::ClassifyWith(std::span<const FlowKey<Family>> keys,
                                         const PacketTraits* traits, RuleMatch* matches,
                                         const PacketFacts* facts, const SetTables* sets,
                                         PassedRules* passed) const {
  Search<Family, Kernel> search(rules_, arena_.data(), keys, traits, facts, sets, passed);
  for (View view = 0; view < kViews<Family>; ++view) {
    // Pairs with Publish.
    for (auto next = groups_[view].begin();
         const Group* group = next->load(std::memory_order_acquire); ++next) {
      if (view != 0 && next == groups_[view].begin()) search.Turn(view);
      search.Probe(group->mask, group->table());
    }
  }
  return search.Report(matches);
}

template <typename Family>
uint32_t RuleIndex<Family>::Classify(std::span<const FlowKey<Family>> keys,
                                     const PacketTraits* traits, RuleMatch* matches,
                                     const PacketFacts* facts, const SetTables* sets,
                                     PassedRules* passed) const {
  if (isa_ == Isa::kAvx512)
    return WithAvx512(
        [&] { return ClassifyWith<Avx512Kernels>(keys, traits, matches, facts, sets, passed); });
  if (isa_ == Isa::kAvx2)
    return WithAvx2(
        [&] { return ClassifyWith<Avx2Kernels>(keys, traits, matches, facts, sets, passed); });
  return ClassifyWith<PortableKernels>(keys, traits, matches, facts, sets, passed);
}

template uint32_t RuleIndex<Ipv4>::Classify(std::span<const FlowKey<Ipv4>>, const PacketTraits*,
                                            RuleMatch*, const PacketFacts*, const SetTables*,
                                            PassedRules*) const;
template uint32_t RuleIndex<Ipv6>::Classify(std::span<const FlowKey<Ipv6>>, const PacketTraits*,
                                            RuleMatch*, const PacketFacts*, const SetTables*,
                                            PassedRules*) const;

}  // namespace roost::classify
