#include <cerrno>
#include <cstring>
#include <fstream>

#include "lib/base/text.h"
#include "tools/plan/plan.h"

namespace roost::plan {
namespace {

struct Trial {
  std::string name;
  const placement::SchemeKind* kind;
  placement::Parameters parameters;
  std::string_view hash = "tabulation";
};

// The daemon's own setting first, then its alternatives, the other schemes, and the other hashes.
std::vector<Trial> Trials() {
  const auto kinds = placement::SchemeKinds();
  const placement::SchemeKind& bfs = *placement::FindScheme("bfs").value();
  const placement::SchemeKind& walk = *placement::FindScheme("random-walk").value();
  placement::Parameters daemon = bfs.Defaults();
  daemon.slots = 3;
  std::vector<Trial> trials = {{"bfs, 3 slots (the daemon)", &bfs, daemon, "nh"},
                               {"random-walk, 3 slots", &walk, daemon}};
  for (const int moves : {1, 2}) {
    trials.push_back({fmt::format("bfs, 3 slots, max_moves {}", moves), &bfs, daemon});
    trials.back().parameters.max_moves = moves;
  }
  for (const placement::SchemeKind& kind : kinds)
    trials.push_back({std::string(kind.name), &kind, kind.Defaults()});
  for (const std::string_view hash : placement::HashNames()) {
    trials.push_back({fmt::format("bfs, 3 slots, {} hash", hash), &bfs, daemon, hash});
  }
  return trials;
}

}  // namespace

Status RunCompare(const Arguments& arguments) {
  const std::string source = arguments.Get("--keys", "random");
  const std::string path = arguments.Get("--output", "roost-plan.html");
  ASSIGN_OR_RETURN(const uint64_t seed, arguments.Number("--seed", 0, UINT64_MAX, 1));
  ASSIGN_OR_RETURN(placement::Keys keys, OpenKeys(source, seed));
  ASSIGN_OR_RETURN(const uint64_t most,
                   arguments.Number("--count", 1, UINT32_MAX - 1,
                                    keys.count == UINT32_MAX ? 1 << 18 : keys.count));
  keys.count = std::min(keys.count, most);

  // Each table has as many slots as there are keys, and is filled until it refuses one.
  std::vector<Compared> rows;
  for (Trial& trial : Trials()) {
    trial.parameters.buckets =
        std::max<uint64_t>(placement::kMostChoices, keys.count / trial.parameters.slots);
    trial.parameters.seed = seed;
    ASSIGN_OR_RETURN(const placement::Hasher hasher, placement::MakeHasher(trial.hash, seed));
    // Linear probing never refuses; it only gets slow.
    const auto load =
        trial.kind->make == placement::MakeLinearProbing ? std::optional(0.9) : std::nullopt;
    ASSIGN_OR_RETURN(const placement::Filling filling,
                     placement::Fill(*trial.kind, trial.parameters, keys, hasher, load));
    rows.push_back({trial.name, filling});
  }
  if (!(std::ofstream(path) << ReportPage(source, keys.count, rows) << std::flush)) {
    return Failed("{}: cannot write: {}", Escape(path), std::strerror(errno));
  }

  Json json = Json::array();
  if (!arguments.json()) {
    fmt::print("{} keys of {}\n\n{:<34} {:>6} {:>8} {:>15} {:>15}\n", WithCommas(keys.count),
               Escape(source), "scheme", "load", "fullest", "moves mean/most", "lines mean/most");
  }
  for (const auto& [name, filling] : rows) {
    json.emplace_back(Json::object({{"scheme", name}})).update(ToJson(filling));
    if (arguments.json()) continue;
    fmt::print("{:<34} {:>5.1f}% {:>8.3g} {:>9.2f} {:>5} {:>9.2f} {:>5}\n", name,
               100 * filling.utilisation, filling.max_load, filling.mean_moves, filling.most_moves,
               filling.mean_lines, filling.most_lines);
  }
  fmt::print("{}\n", arguments.json() ? Dump(json) : "\nThe plots are in " + Escape(path));
  return OkStatus();
}

}  // namespace roost::plan
