// The claims of the three papers.
#include <cmath>

#include "lib/placement/dancing_walk.h"
#include "lib/placement/forests.h"
#include "tools/plan/claims.h"

namespace roost::plan {
namespace {

struct PaperTests : Experiments {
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

  Runs Orient(std::string_view name, uint32_t vertices, bool adversarial) const {
    Runs runs;
    for (uint64_t seed = 1; seed <= seeds_; ++seed) {
      const auto edges = adversarial
                             ? placement::AdversarialForest(vertices, name == "greedy-walk" ? 3 : 2)
                             : placement::RandomForest(vertices, seed);
      runs.fillings.push_back(
          placement::Fill(Kind(name), {.buckets = vertices, .slots = 3, .seed = seed},
                          {edges.size(), [](uint32_t) { return FlowTuple(); }},
                          [&](const FlowTuple&, uint32_t id) { return edges[id]; }, {})
              .value());
    }
    return runs;
  }

  Claim Dancing() const {
    Claim claim = {"Bender et al.",
                   fmt::format("Dancing-Walk keeps out-degree at most 3, never fails, and flips "
                               "O(log log n) edges: here at most {}. "
                               "A greedy walk can be made to flip more.",
                               placement::DancingWalk::WalkLength(n_, 2))};
    for (const std::string_view name : {"dancing-walk", "dancing-walk-rank", "greedy-walk"}) {
      for (const bool adversarial : {false, true}) {
        const Runs runs = Orient(name, n_, adversarial);
        claim.measured.push_back(fmt::format("{}, {} forest: out-degree {}, most flips {}", name,
                                             adversarial ? "adversarial" : "random",
                                             runs[&Filling::max_load], runs[&Filling::most_moves]));
        claim.agrees &= runs[&Filling::max_load].most() <= 3 && runs[&Filling::refused].most() == 0;
      }
    }
    std::vector<double> leads;  // Of the greedy walk over the bound.
    for (int bits = 8; bits <= 20 - shrink_; bits += 6) {
      const double greedy = Orient("greedy-walk", 1U << bits, true)[&Filling::most_moves].most();
      const int bound = placement::DancingWalk::WalkLength(1U << bits, 2);
      claim.measured.push_back(
          fmt::format("2^{} vertices: the greedy walk flips {}, and Dancing-Walk at most {}", bits,
                      greedy, bound));
      leads.push_back(greedy - bound);
    }
    if (!claim.agrees || leads.back() > 0) return claim;
    claim.agrees = false;
    if (leads.back() > leads.front()) {
      claim.settled =
          "an asymptotic claim at a small size. Dancing-Walk keeps its bounds; the greedy walk's "
          "log n is gaining on them, and has the smaller constant";
    }
    return claim;
  }
};

}  // namespace

void TestPapers(const Experiments& experiments, ClaimTaker take) {
  const PaperTests tests{experiments};
  take(tests.TwoSlots());
  take(tests.Moves());
  take(tests.LoadAgainstMoves());
  take(tests.RandomWalk());
  take(tests.Tabulation());
  take(tests.Dancing());
}

}  // namespace roost::plan
