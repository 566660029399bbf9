// The papers' claims beside what the code here does. An asymptotic claim cannot be proved by
// measuring, so each says what it takes for agreement.
#pragma once

#include <absl/functional/function_ref.h>

#include <algorithm>
#include <numeric>

#include "lib/placement/fill.h"

namespace roost::plan {

using placement::Filling;
using placement::Parameters;

struct Claim {
  std::string source;
  std::string claim;
  std::vector<std::string> measured;
  bool agrees = true;

  // Why it does not agree, where the measurements bear that out.
  std::string settled;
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

inline std::string ToString(const Sample& sample) {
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

 protected:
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

using ClaimTaker = absl::FunctionRef<void(const Claim&)>;

// Of Panigrahy, Dahlgaard et al. and Bender et al.
void TestPapers(const Experiments& experiments, ClaimTaker take);

// Of the survey.
void TestAllocation(const Experiments& experiments, ClaimTaker take);
void TestDictionaries(const Experiments& experiments, ClaimTaker take);

}  // namespace roost::plan
