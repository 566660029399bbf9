#include "tools/plan/claims.h"
#include "tools/plan/plan.h"

namespace roost::plan {

Status RunReproduce(const Arguments& arguments) {
  ASSIGN_OR_RETURN(const uint64_t seeds, arguments.Number("--seeds", 1, 100, 3));
  const Experiments experiments(seeds, arguments.Has("--quick") ? 6 : 0);
  Json claims = Json::array();
  if (!arguments.json()) fmt::print("Ranges are over {} seeds.\n", seeds);
  const auto report = [&](const Claim& claim) {
    claims.push_back({{"source", claim.source},
                      {"claim", claim.claim},
                      {"measured", claim.measured},
                      {"agrees", claim.agrees}});
    if (!claim.settled.empty()) claims.back()["settled"] = claim.settled;
    if (arguments.json()) return;
    const std::string verdict = claim.agrees            ? "Agrees"
                                : claim.settled.empty() ? "DISAGREES"
                                                        : "Differs, by " + claim.settled;
    fmt::print("\n{}: {}\n    {}\n  {}.\n", claim.source, claim.claim,
               fmt::join(claim.measured, "\n    "), verdict);
    std::ignore = std::fflush(stdout);
  };
  TestPapers(experiments, report);
  TestAllocation(experiments, report);
  TestDictionaries(experiments, report);
  if (arguments.json()) fmt::print("{}\n", claims.dump(1));
  return OkStatus();
}

}  // namespace roost::plan
