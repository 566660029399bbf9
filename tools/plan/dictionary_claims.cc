// The survey's claims about dictionaries.
#include <cmath>

#include "tools/plan/claims.h"

namespace roost::plan {
namespace {

// The chance that a Poisson variable is at least `least`.
double PoissonTail(double mean, int least) {
  double tail = 1;
  double term = std::exp(-mean);
  for (int i = 1; i <= least; ++i) {
    tail -= term;
    term *= mean / i;
  }
  return tail;
}

// The load up to which d choices of k slots can be filled, by the survey's Theorem 5.10.
double Threshold(int d, int k) {
  if (d * k == 2) return 0.5;  // Where the root below is zero.
  double low = 0;
  double high = d * k;
  while (high - low > 1e-9) {
    const double middle = (low + high) / 2;
    (middle * PoissonTail(middle, k) < d * k * PoissonTail(middle, k + 1) ? low : high) = middle;
  }
  return low / (d * std::pow(PoissonTail(low, k), d - 1)) / k;
}

struct DictionaryTests : Experiments {
  Claim Limits() const {
    constexpr double kTable[3][4] = {
        {0.5, 0.87, 0.94, 0.96}, {0.9178, 0.97, 0.98, 0.999}, {0.9768, 0.9982, 0.9998, 0.9999}};
    Claim claim = {
        "The survey",
        "Its table of the loads that (d,k) cuckoo hashing reaches. Agreement: within 0.015."};
    bool theorem_holds = true;
    for (int d = 2; d <= 4; ++d) {
      for (int k = 1; k <= 4; ++k) {
        const double reached = Run("dk-cuckoo", {n_ / 4 / k, k, d})[&Filling::utilisation].mean();
        const double excess = reached - kTable[d - 2][k - 1];
        claim.measured.push_back(
            fmt::format("d = {}, k = {}: {:.4f}; the theorem gives {:.4f}, and the table {}{}", d,
                        k, reached, Threshold(d, k), kTable[d - 2][k - 1],
                        excess > 0.015    ? ", which is too low"
                        : excess < -0.015 ? ", which is too high"
                                          : ""));
        claim.agrees &= std::abs(excess) <= 0.015;
        // A small table with two single slots outlives its threshold by n^(-1/3).
        theorem_holds &=
            std::abs(reached - Threshold(d, k)) < (d * k == 2 ? 2 / std::cbrt(n_ / 4.0) : 0.015);
      }
    }
    if (!claim.agrees && theorem_holds) {
      claim.settled =
          "an error in the paper. Its own Theorem 5.10 gives the loads measured here, and its "
          "table does not";
    }
    return claim;
  }

  Claim Queue() const {
    const Runs runs = Run("cuckoo-queue", {n_, 1, 2, 8, 64}, 0.4);
    return {"The survey",
            "With a queue of O(log n) keys, cuckoo hashing needs O(1) moves for every insert. "
            "Agreement: 8 moves and 64 keys refuse none at 40% load.",
            {fmt::format("most moves {}, refused {}", runs[&Filling::most_moves],
                         runs[&Filling::refused])},
            runs[&Filling::refused].most() == 0 && runs[&Filling::most_moves].most() <= 8};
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
};

}  // namespace

void TestDictionaries(const Experiments& experiments, ClaimTaker take) {
  const DictionaryTests tests{experiments};
  take(tests.Limits());
  take(tests.Queue());
  take(tests.Probing());
}

}  // namespace roost::plan
