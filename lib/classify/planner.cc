#include "lib/classify/planner.h"

#include <algorithm>
#include <bit>

#include "lib/base/random.h"

namespace roost::classify {
namespace {

constexpr size_t kSample = 32768;
constexpr size_t kMostPlanned = kMostGroups / 2;

// A mask is a number of leading bits of each field.
constexpr int kFields = 6;
using Lengths = std::array<int, kFields>;

template <typename Family>
constexpr std::array<int, kFields + 1> kFirstLanes = {
    Layout<Family>::kSource,     Layout<Family>::kDestination,
    Layout<Family>::kSourcePort, Layout<Family>::kDestinationPort,
    Layout<Family>::kProtocol,   Layout<Family>::kIngress,
    Layout<Family>::kLanes};

template <typename Family>
Lanes<Family> MaskOf(const Lengths& lengths) {
  Lanes<Family> mask;
  for (int field = 0; field < kFields; ++field) {
    int bits = lengths[field];
    for (int lane = kFirstLanes<Family>[field]; lane < kFirstLanes<Family>[field + 1]; ++lane) {
      mask[lane] = 0xffff0000 >> std::clamp(bits, 0, 16);
      bits -= 16;
    }
  }
  return mask;
}

template <typename Family>
Lengths LengthsOf(const Lanes<Family>& fixed) {
  Lengths lengths{};
  for (int field = 0; field < kFields; ++field) {
    for (int lane = kFirstLanes<Family>[field]; lane < kFirstLanes<Family>[field + 1]; ++lane) {
      lengths[field] += std::popcount(fixed[lane]);
    }
  }
  return lengths;
}

template <typename Family>
class Planner {
 public:
  explicit Planner(Pacer& pacer) : pacer_(pacer), counts_(4 * kSample) {}

  Task<std::vector<Lanes<Family>>> Plan(const StoredRule* rules, std::span<const RuleSlot> slots,
                                        View view) {
    co_await Sample(rules, slots, view);
    std::vector<Lanes<Family>> masks;
    while (!left_.empty() && masks.size() < kMostPlanned) {
      const Lengths best = co_await BestMask();
      const size_t before = left_.size();
      const Lanes<Family> mask = MaskOf<Family>(best);
      if (std::ranges::count(masks, mask) == 0) masks.push_back(mask);
      ++round_;
      std::erase_if(left_, [&](const Sampled& rule) { return Place(rule, mask) != 0; });
      if (left_.size() == before) break;
    }
    co_return masks;
  }

 private:
  struct Sampled {
    Lanes<Family> low;
    Lanes<Family> fixed;
  };

  Task<> Sample(const StoredRule* rules, std::span<const RuleSlot> slots, View view) {
    Random random(slots.size());
    size_t seen = 0;
    for (const RuleSlot slot : slots) {
      const size_t place = seen < kSample ? seen : random.Below(seen + 1);
      if (++seen <= kSample) left_.emplace_back();
      if (place >= kSample) continue;
      const BoxedRule<Family> boxed = BoxOf<Family>(rules[slot], view);
      left_[place] = {boxed.box.low, boxed.FixedBits()};
      co_await pacer_.Step();
    }
    limit_ = std::max<size_t>(2, kListLimit * left_.size() / std::max<size_t>(seen, 1));
  }

  // The rule's place in its list, from 1, in this round; zero if it has none.
  uint32_t Place(const Sampled& rule, const Lanes<Family>& mask) {
    if (!IsSubset(mask, rule.fixed)) return 0;
    uint32_t& count = counts_[Reduce(HashMasked(rule.low, mask), counts_.size())];
    count = std::max(count, round_ << 12);
    return (count & 0xfff) < limit_ ? ++count & 0xfff : 0;
  }

  // A rule is worth less the further down its list it lies.
  uint64_t Score(const Lengths& lengths) {
    const Lanes<Family> mask = MaskOf<Family>(lengths);
    ++round_;
    uint64_t score = 0;
    for (const Sampled& rule : left_) {
      const uint32_t place = Place(rule, mask);
      score += place == 0 ? 0 : 3 * limit_ / 2 - place;
    }
    return score;
  }

  // A mask gains nothing by stopping between the lengths that rules have.
  std::array<std::vector<int>, kFields> LengthsInUse() const {
    std::array<std::array<bool, 129>, kFields> used{};
    for (const Sampled& rule : left_) {
      const Lengths lengths = LengthsOf<Family>(rule.fixed);
      for (int field = 0; field < kFields; ++field) used[field][lengths[field]] = true;
    }
    std::array<std::vector<int>, kFields> lengths;
    for (int field = 0; field < kFields; ++field) {
      for (int length = 0; length <= 128; ++length) {
        if (used[field][length]) lengths[field].push_back(length);
      }
    }
    return lengths;
  }

  // Climbs one field at a time, from the emptiest mask and from those of a few rules.
  Task<Lengths> BestMask() {
    constexpr size_t kStarts = 6;
    const std::array<std::vector<int>, kFields> choices = LengthsInUse();
    Lengths best{};
    uint64_t best_score = 0;
    for (size_t start = 0; start <= std::min(kStarts, left_.size()); ++start) {
      Lengths lengths{};
      if (start != 0)
        lengths = LengthsOf<Family>(left_[(start - 1) * left_.size() / kStarts].fixed);
      uint64_t score = Score(lengths);
      for (int turn = 0; turn < 2 * kFields; ++turn) {
        Lengths tried = lengths;
        for (const int length : choices[turn % kFields]) {
          tried[turn % kFields] = length;
          const uint64_t tried_score = Score(tried);
          if (tried_score >= score) std::tie(lengths, score) = std::tie(tried, tried_score);
          co_await pacer_.Step(left_.size() / 16);
        }
      }
      if (score > best_score) std::tie(best, best_score) = std::tie(lengths, score);
    }
    co_return best;
  }

  Pacer& pacer_;
  std::vector<Sampled> left_;
  uint32_t limit_ = kListLimit;

  // The round in which a key was last counted, above the count, so that nothing needs clearing.
  std::vector<uint32_t> counts_;
  uint32_t round_ = 0;
};

}  // namespace

template <typename Family>
Task<std::vector<Lanes<Family>>> PlanMasks(const StoredRule* rules, std::span<const RuleSlot> slots,
                                           View view, Pacer& pacer) {
  Planner<Family> planner(pacer);
  co_return co_await planner.Plan(rules, slots, view);
}

template <typename Family>
std::array<Lanes<Family>, 3> MasksFor(const Lanes<Family>& fixed) {
  const Lengths own = LengthsOf<Family>(fixed);
  const auto whole = [&](int field) { return own[field] / 16 * 16; };
  const Lengths wide = {whole(0), whole(1)};
  const Lengths narrow = {own[0] / 8 * 8, own[1] / 8 * 8, whole(2), whole(3), 0, own[5]};
  return {MaskOf<Family>(wide), MaskOf<Family>(narrow), fixed};
}

template Task<std::vector<Lanes<Ipv4>>> PlanMasks<Ipv4>(const StoredRule*,
                                                        std::span<const RuleSlot>, View, Pacer&);
template Task<std::vector<Lanes<Ipv6>>> PlanMasks<Ipv6>(const StoredRule*,
                                                        std::span<const RuleSlot>, View, Pacer&);
template std::array<Lanes<Ipv4>, 3> MasksFor<Ipv4>(const Lanes<Ipv4>&);
template std::array<Lanes<Ipv6>, 3> MasksFor<Ipv6>(const Lanes<Ipv6>&);

}  // namespace roost::classify
