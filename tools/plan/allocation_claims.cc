// The survey's claims about balanced allocation.
#include <cmath>

#include "tools/plan/claims.h"

namespace roost::plan {
namespace {

struct AllocationTests : Experiments {
  Claim LeftAgainstGreedy() const {
    Claim claim = {"The survey",
                   "Left[d] has a lower fullest bucket than Greedy[d]. Agreement: never higher, "
                   "and fewer buckets that full."};
    for (const int choices : {2, 3, 4}) {
      const Runs greedy = Run("greedy", {n_, 1, choices});
      const Runs left = Run("left", {n_, 1, choices});
      const auto top = static_cast<size_t>(greedy[&Filling::max_load].least());
      const auto at_top = [&](const Runs& runs) {
        double share = 0;
        for (const Filling& filling : runs.fillings)
          share += top < filling.load_shares.size() ? filling.load_shares[top] : 0;
        return share * n_ / static_cast<double>(seeds_);
      };
      claim.measured.push_back(fmt::format(
          "d = {}: Left {}, Greedy {}; buckets of {}: {:.0f} and {:.0f}", choices,
          left[&Filling::max_load], greedy[&Filling::max_load], top, at_top(left), at_top(greedy)));
      claim.agrees &= left[&Filling::max_load].mean() <= greedy[&Filling::max_load].mean() &&
                      at_top(left) < at_top(greedy);
    }
    return claim;
  }

  Claim HeavyLoad() const {
    constexpr int kHeavy = 256;
    Claim claim = {"The survey",
                   "With any share of second choices the gap above the mean stops growing with the "
                   "keys; with one choice it grows. Agreement: by under half, and by over twice, "
                   "from 16 to 256 a bucket."};
    for (const std::string_view name :
         {"heavily-loaded", "one-plus-beta", "weighted", "one-choice"}) {
      const auto gap = [&](int mean) {
        return Run(name, {n_ / kHeavy, mean, Kind(name).choices})[&Filling::max_load].mean() - mean;
      };
      const double light = gap(16);
      const double heavy = gap(kHeavy);
      claim.measured.push_back(fmt::format("{}: gap {:.1f} and {:.1f}", name, light, heavy));
      claim.agrees &= name == "one-choice" ? heavy > 2 * light : heavy < 1.5 * light + 1;
    }
    return claim;
  }

  // Whether the gap above the mean grows while the keys become 16 times as many. Plain hashing's
  // then grows fourfold, and a biased process's more.
  bool Grows(Claim& claim, std::string_view name, Parameters parameters) const {
    const auto gap = [&] {
      return Run(name, parameters)[&Filling::max_load].mean() - parameters.slots;
    };
    const double light = gap();
    parameters.slots *= 16;
    const double heavy = gap();
    claim.measured.push_back(
        fmt::format("{}, d = {}: gap {:.1f} and {:.1f}, at {} and {} in each of {} buckets", name,
                    parameters.choices, light, heavy, parameters.slots / 16, parameters.slots,
                    parameters.buckets));
    return heavy > 2 * light + 4;
  }

  Parameters Heavy(int choices) const { return {n_ / 1024 / 3 * 3, 64, choices}; }

  Claim NonUniformDraws() const {
    Claim claim = {"The survey, 4.3.1",
                   "Where a bucket is drawn from half to twice as often as is fair, the gap stays "
                   "bounded only if d is above 2.71. Growth: to over twice the gap, plus 4."};
    for (const int choices : {2, 3, 4})
      claim.agrees &= Grows(claim, "non-uniform", Heavy(choices)) == (choices == 2);
    return claim;
  }

  Claim PathWeights() const {
    Claim claim = {"From the survey's 4.3.1",
                   "Two choices cannot mend a draw that is far from the shares wanted. So the "
                   "daemon both draws paths by weight and compares flows over weight."};
    for (const std::string_view name : {"paths", "paths-drawn-evenly", "paths-by-count"})
      claim.agrees &= Grows(claim, name, Heavy(2)) == (name != "paths");
    return claim;
  }

  Claim SlightBias() const {
    Claim claim = {
        "The survey, 4.3.2",
        "A bias away from the fullest bucket, or towards the emptiest, bounds the gap by "
        "O(n log n). Agreement: under a third of the gap that one choice leaves."};
    std::vector<double> gaps;
    for (const std::string_view name : {"one-choice", "away-from-max", "towards-min"}) {
      const int mean = static_cast<int>(std::max(n_ / 8, 1U << 15));
      gaps.push_back(Run(name, {8, mean, 1})[&Filling::max_load].mean() - mean);
      claim.measured.push_back(
          fmt::format("{}: gap {:.1f} at {} in each of 8 buckets", name, gaps.back(), mean));
    }
    claim.agrees = 3 * std::max(gaps[1], gaps[2]) < gaps[0];
    return claim;
  }

  Claim OnGraphs() const {
    Claim claim = {
        "The survey, 4.3.3",
        "Choosing between neighbours bounds the gap, on an expander and even on a ring."};
    claim.agrees &= !Grows(claim, "expander", Heavy(2));
    claim.agrees &= !Grows(claim, "ring", {32, 2048});  // A large ring is slow to reach its bound.
    return claim;
  }

  Claim AdaptiveTries() const {
    Claim claim = {"The survey, 4.5",
                   "Trying until a bucket is at most the mean keeps the fullest within one of it, "
                   "for O(1) tries a key. Agreement: under 3."};
    for (const int mean : {1, 16, 256}) {
      const Runs runs = Run("adaptive", {n_ / mean, mean, 1});
      claim.measured.push_back(fmt::format("mean {}: fullest {}, tries {:.2f}", mean,
                                           runs[&Filling::max_load],
                                           runs[&Filling::mean_probes].mean()));
      claim.agrees &=
          runs[&Filling::max_load].most() <= mean + 1 && runs[&Filling::mean_probes].most() < 3;
    }
    return claim;
  }

  Claim Variants() const {
    Claim claim = {"The survey",
                   "Double hashing, groups, chains and descent in an expander keep the fullest "
                   "bucket at O(log log n), and batches keep the gap bounded. Agreement: within 1 "
                   "of Greedy[2]."};
    const Sample greedy = Run("greedy", {n_})[&Filling::max_load];
    claim.measured.push_back(fmt::format("greedy: {}", greedy));
    for (const std::string_view name : {"double-hashing", "grouped", "chains", "local-minimum"}) {
      const Sample sample = Run(name, {n_, 1, Kind(name).choices})[&Filling::max_load];
      claim.measured.push_back(fmt::format("{}: {}", name, sample));
      claim.agrees &= sample.mean() <= greedy.most() + 1;
    }
    claim.agrees &= !Grows(claim, "batched", Heavy(2));
    return claim;
  }
};

}  // namespace

void TestAllocation(const Experiments& experiments, ClaimTaker take) {
  const AllocationTests tests{experiments};
  take(tests.LeftAgainstGreedy());
  take(tests.HeavyLoad());
  take(tests.NonUniformDraws());
  take(tests.PathWeights());
  take(tests.SlightBias());
  take(tests.OnGraphs());
  take(tests.AdaptiveTries());
  take(tests.Variants());
}

}  // namespace roost::plan
