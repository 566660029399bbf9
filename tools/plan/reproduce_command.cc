// The papers' claims beside what the code here does. An asymptotic claim cannot be proved by
// measuring, so each says what it takes for agreement.
#include <algorithm>
#include <cmath>
#include <numeric>

#include "lib/placement/dancing_walk.h"
#include "lib/placement/forests.h"
#include "tools/plan/plan.h"

namespace roost::plan {
namespace {

using placement::Filling;
using placement::Parameters;

struct Claim {
  std::string source;
  std::string claim;
  std::vector<std::string> measured;
  bool agrees = true;
};

// A figure for each seed.
struct Sample {
  double least() const { return std::ranges::min(values); }
  double most() const { return std::ranges::max(values); }
  double mean() const {
    return std::accumulate(values.begin(), values.end(), 0.0) / static_cast<double>(values.size());
  }

  std::vector<double> values;
};

std::string ToString(const Sample& sample) {
  return sample.least() == sample.most()
             ? fmt::format("{:.4g}", sample.most())
             : fmt::format("{:.4g} to {:.4g}", sample.least(), sample.most());
}

struct Runs {
  template <typename Field>
  Sample operator[](Field Filling::* field) const {
    Sample sample;
    for (const Filling& filling : fillings)
      sample.values.push_back(static_cast<double>(filling.*field));
    return sample;
  }

  std::vector<Filling> fillings;
};

class Experiments {
 public:
  // `shrink` takes that many doublings off every size.
  Experiments(uint64_t seeds, int shrink)
      : seeds_(seeds), shrink_(shrink), n_(1U << (20 - shrink)) {}

  Claim TwoSlots() const {
    const Runs runs = Run("bfs", {n_, 2, 2, 128});
    return {"Panigrahy",
            "Two slots and breadth-first search reach 83.75% load.",
            {fmt::format("first refusal at {} of the slots, with {} buckets",
                         runs[&Filling::utilisation], n_)},
            runs[&Filling::utilisation].least() >= 0.8375};
  }

  Claim Moves() const {
    Claim claim = {"Panigrahy",
                   "At that load an insert takes at most log log n + O(1) moves, and O(1) on "
                   "average. Agreement: the constant stays under 5."};
    for (int bits = 10; bits <= 22 - shrink_; bits += 2) {
      const Runs runs = Run("bfs", {1U << bits, 2, 2, 128}, 0.8375);
      claim.measured.push_back(fmt::format("2^{} buckets: most {}, mean {:.3f}; log log n = {:.2f}",
                                           bits, runs[&Filling::most_moves],
                                           runs[&Filling::mean_moves].mean(), std::log2(bits)));
      claim.agrees &= runs[&Filling::most_moves].most() < std::log2(bits) + 5;
    }
    return claim;
  }

  Claim LoadAgainstMoves() const {
    Claim claim = {"Panigrahy",
                   "With n keys in n unbounded buckets, the fullest falls with h moves, and one "
                   "move beats none."};
    std::vector<double> fullest;
    for (const int moves : {0, 1, 2, 3}) {
      const Sample sample = Run("bounded-moves", {n_, 1, 2, moves})[&Filling::max_load];
      claim.measured.push_back(fmt::format("h = {}: {}", moves, sample));
      fullest.push_back(sample.mean());
    }
    claim.agrees = std::ranges::is_sorted(fullest, std::greater()) && fullest[1] < fullest[0];
    return claim;
  }

  Claim RandomWalk() const {
    const Runs runs = Run("random-walk", {n_, 2, 2, 128}, 0.65 / 2);
    return {
        "Panigrahy",
        "At m = 0.65 n, a random walk of O(log n) steps finds room in two slots. Agreement: log2 n "
        "steps.",
        {fmt::format("longest walk {}, refused {}", runs[&Filling::most_moves],
                     runs[&Filling::refused])},
        runs[&Filling::refused].most() == 0 && runs[&Filling::most_moves].most() <= std::log2(n_)};
  }

  Claim Tabulation() const {
    Claim claim = {"Dahlgaard et al.",
                   "Two choices by simple tabulation keep the expected fullest bucket at log log n "
                   "+ O(1), as random hashing does. Agreement: within 1 of it."};
    const Sample random = Run("greedy", {n_})[&Filling::max_load];
    claim.measured.push_back(fmt::format("fully random: {}", random));
    for (const std::string_view pattern : placement::PatternNames()) {
      const Sample sample = Run("greedy", {n_}, {}, "tabulation", pattern)[&Filling::max_load];
      claim.measured.push_back(fmt::format("tabulation, {} keys: {}", pattern, sample));
      claim.agrees &= sample.mean() <= random.mean() + 1;
    }
    return claim;
  }

  Claim Dancing() const {
    Claim claim = {"Bender et al.",
                   fmt::format("Dancing-Walk keeps out-degree at most 3, never fails, and flips "
                               "O(log log n) edges: here at most {}. "
                               "A greedy walk can be made to flip more.",
                               placement::DancingWalk::WalkLength(n_, 2))};
    std::vector<double> flips;
    for (const std::string_view name : {"dancing-walk", "dancing-walk-rank", "greedy-walk"}) {
      for (const bool adversarial : {false, true}) {
        Runs runs;
        for (uint64_t seed = 1; seed <= seeds_; ++seed) {
          const auto edges = adversarial
                                 ? placement::AdversarialForest(n_, name == "greedy-walk" ? 3 : 2)
                                 : placement::RandomForest(n_, seed);
          runs.fillings.push_back(
              placement::Fill(Kind(name), {.buckets = n_, .slots = 3, .seed = seed},
                              {edges.size(), [](uint32_t) { return FlowTuple(); }},
                              [&](const FlowTuple&, uint32_t id) { return edges[id]; }, {})
                  .value());
        }
        claim.measured.push_back(fmt::format("{}, {} forest: out-degree {}, most flips {}", name,
                                             adversarial ? "adversarial" : "random",
                                             runs[&Filling::max_load], runs[&Filling::most_moves]));
        claim.agrees &= runs[&Filling::max_load].most() <= 3 && runs[&Filling::refused].most() == 0;
        flips.push_back(runs[&Filling::most_moves].most());
      }
    }
    if (flips[5] <= flips[1])
      claim.measured.emplace_back(
          "at this size the greedy walk is no worse: its log n has the smaller constant");
    claim.agrees &= flips[5] > flips[1];
    return claim;
  }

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

  Claim Limits() const {
    constexpr double kTable[3][4] = {
        {0.5, 0.87, 0.94, 0.96}, {0.9178, 0.97, 0.98, 0.999}, {0.9768, 0.9982, 0.9998, 0.9999}};
    Claim claim = {
        "The survey",
        "Its table of the loads that (d,k) cuckoo hashing reaches. Agreement: within 0.015."};
    for (int d = 2; d <= 4; ++d) {
      for (int k = 1; k <= 4; ++k) {
        const double reached = Run("dk-cuckoo", {n_ / 4 / k, k, d})[&Filling::utilisation].mean();
        const double excess = reached - kTable[d - 2][k - 1];
        claim.measured.push_back(fmt::format("d = {}, k = {}: {:.4f}; the table has {}{}", d, k,
                                             reached, kTable[d - 2][k - 1],
                                             excess > 0.015    ? ", which is too low"
                                             : excess < -0.015 ? ", which is too high"
                                                               : ""));
        claim.agrees &= std::abs(excess) <= 0.015;
      }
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

  Claim Probing() const {
    Claim claim = {"The survey",
                   "A hit in linear probing takes (1 + 1 / (1 - load)) / 2 probes (Knuth). "
                   "Agreement: within 5%."};
    for (const double load : {0.5, 0.9}) {
      const Sample probes = Run("linear-probing", {n_, 1, 1}, load)[&Filling::mean_probes];
      const double expected = (1 + 1 / (1 - load)) / 2;
      claim.measured.push_back(
          fmt::format("load {}: {}; the formula gives {:.3g}", load, probes, expected));
      claim.agrees &= std::abs(probes.mean() / expected - 1) < 0.05;
    }
    return claim;
  }

 private:
  static const placement::SchemeKind& Kind(std::string_view name) {
    return *placement::FindScheme(name).value();
  }

  // The papers assume fully random hashing, unless they are about the hash.
  Runs Run(std::string_view scheme, Parameters parameters, std::optional<double> load = {},
           std::string_view hash = "random", std::string_view pattern = "counting") const {
    Runs runs;
    for (parameters.seed = 1; parameters.seed <= seeds_; ++parameters.seed) {
      runs.fillings.push_back(placement::Fill(Kind(scheme), parameters,
                                              placement::Pattern(pattern, parameters.seed).value(),
                                              placement::MakeHasher(hash, parameters.seed).value(),
                                              load)
                                  .value());
    }
    return runs;
  }

  uint64_t seeds_;
  int shrink_;
  uint32_t n_;
};

}  // namespace

Status RunReproduce(const Arguments& arguments) {
  ASSIGN_OR_RETURN(const uint64_t seeds, arguments.Number("--seeds", 1, 100, 3));
  const Experiments experiments(seeds, arguments.Has("--quick") ? 6 : 0);
  Json claims = Json::array();
  if (!arguments.json()) fmt::print("Ranges are over {} seeds.\n", seeds);
  for (const auto experiment :
       {&Experiments::TwoSlots, &Experiments::Moves, &Experiments::LoadAgainstMoves,
        &Experiments::RandomWalk, &Experiments::Tabulation, &Experiments::Dancing,
        &Experiments::LeftAgainstGreedy, &Experiments::Limits, &Experiments::HeavyLoad,
        &Experiments::Probing}) {
    const Claim claim = (experiments.*experiment)();
    claims.push_back({{"source", claim.source},
                      {"claim", claim.claim},
                      {"measured", claim.measured},
                      {"agrees", claim.agrees}});
    if (arguments.json()) continue;
    fmt::print("\n{}: {}\n    {}\n  {}\n", claim.source, claim.claim,
               fmt::join(claim.measured, "\n    "), claim.agrees ? "Agrees." : "DISAGREES.");
    std::ignore = std::fflush(stdout);
  }
  if (arguments.json()) fmt::print("{}\n", claims.dump(1));
  return OkStatus();
}

}  // namespace roost::plan
