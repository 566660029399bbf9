// Fills a scheme, and measures it.
#pragma once

#include <optional>
#include <vector>

#include "lib/placement/hashing.h"
#include "lib/placement/keys.h"
#include "lib/placement/scheme.h"

namespace roost::placement {

struct Filling {
  static constexpr int kSteps = 50;

  // With a load to reach it goes on after a refusal, up to this many.
  static constexpr uint64_t kMostRefusals = 100;

  uint64_t stored = 0;
  uint64_t refused = 0;
  uint64_t stashed = 0;
  double utilisation = 0;
  double max_load = 0;
  int most_moves = 0;
  double mean_moves = 0;
  double mean_probes = 0;  // These three are of lookups that hit.
  double mean_lines = 0;
  int most_lines = 0;
  std::vector<double> moves_by_load;  // The mean in each of up to kSteps steps of load.
  std::vector<double> load_shares;    // Of buckets with 0, 1, 2, ... entries.
};

// Fills to `load` of the slots, or without one to the first refusal; or until the keys run out.
// What is impossible is refused before any work.
StatusOr<Filling> Fill(const SchemeKind& kind, const Parameters& parameters, const Keys& keys,
                       const Hasher& hasher, std::optional<double> load);

}  // namespace roost::placement
