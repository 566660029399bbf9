#include "lib/placement/fill.h"

#include <algorithm>
#include <cmath>

#include "lib/base/memory_limits.h"
#include "lib/base/text.h"

namespace roost::placement {
namespace {

Status Check(const SchemeKind& kind, const Parameters& parameters, double slots) {
  if (kind.slots_are_fixed && parameters.slots != kind.slots)
    return Invalid("{} always has {} slots", kind.name, kind.slots);
  const bool takes_choices =
      std::ranges::count(
          std::array{MakeGreedy, MakeLeft, MakeWeighted, MakeDkCuckoo, MakeLocalSearch,
                     MakeNonUniform, MakeRing, MakeDoubleHashing, MakeChains, MakeBatched},
          kind.make) != 0;
  if (takes_choices ? parameters.choices < 2 : parameters.choices != kind.choices) {
    return Invalid(
        "{} takes {} choices", kind.name,
        takes_choices ? fmt::format("2 to {}", kMostChoices) : std::to_string(kind.choices));
  }
  if (parameters.buckets < static_cast<uint32_t>(parameters.choices))
    return Invalid("there must be a bucket for each choice");
  // Generous for every scheme.
  const auto bytes = static_cast<uint64_t>(128.0 * parameters.buckets + 64 * slots);
  if (bytes > AvailableMemory()) {
    return Exhausted("that needs about {} of memory, and {} is free", HumanBytes(bytes),
                     HumanBytes(AvailableMemory()));
  }
  return slots < UINT32_MAX ? OkStatus()
                            : Exhausted("a table has at most {} slots", UINT32_MAX - 1);
}

void MeasureLoads(const Scheme& scheme, Filling& filling) {
  const std::vector<double> loads = scheme.Loads();
  filling.max_load = std::ranges::max(loads);
  filling.load_shares.resize(std::lround(filling.max_load) + 1);
  for (const double load : loads)
    filling.load_shares[std::lround(load)] += 1.0 / static_cast<double>(loads.size());
  filling.stashed = scheme.stashed();
}

}  // namespace

StatusOr<Filling> Fill(const SchemeKind& kind, const Parameters& parameters, const Keys& keys,
                       const Hasher& hasher, std::optional<double> load) {
  const double slots = 1.0 * parameters.buckets * parameters.slots;
  RETURN_IF_ERROR(Check(kind, parameters, slots));
  const std::unique_ptr<Scheme> scheme = kind.make(parameters);
  if (!scheme) return Invalid("{} cannot have {} slots", kind.name, parameters.slots);

  Filling filling;
  std::vector<double> inserts(Filling::kSteps);
  filling.moves_by_load.resize(Filling::kSteps);
  const auto goal = static_cast<uint64_t>(std::ceil(load.value_or(1) * slots));
  uint32_t offered = 0;
  while (offered < keys.count && filling.stored < goal &&
         filling.refused < (load ? Filling::kMostRefusals : 1)) {
    const std::optional<int> moves = scheme->Insert(hasher(keys.at(offered), offered));
    ++offered;
    filling.refused += moves ? 0 : 1;
    if (!moves) continue;
    const auto step =
        static_cast<size_t>(static_cast<double>(filling.stored++) / slots * Filling::kSteps);
    filling.moves_by_load[step] += *moves;
    ++inserts[step];
    filling.mean_moves += *moves;
    filling.most_moves = std::max(filling.most_moves, *moves);
  }
  filling.moves_by_load.resize(std::ranges::find(inserts.rbegin(), inserts.rend(), true,
                                                 [](double count) { return count > 0; })
                                   .base() -
                               inserts.begin());
  for (size_t step = 0; step < filling.moves_by_load.size(); ++step)
    filling.moves_by_load[step] /= std::max(inserts[step], 1.0);
  filling.mean_moves /= static_cast<double>(std::max<uint64_t>(filling.stored, 1));
  filling.utilisation = static_cast<double>(filling.stored) / slots;
  MeasureLoads(*scheme, filling);

  constexpr uint32_t kSampledLookups = 100'000;
  double hits = 0;
  for (uint64_t id = 0; id < offered; id += offered / kSampledLookups + 1) {
    const Item item = hasher(keys.at(id), id);
    const int probes = scheme->Probes(item);
    if (probes == 0) continue;
    ++hits;
    filling.mean_probes += (probes - filling.mean_probes) / hits;
    filling.mean_lines += (scheme->Lines(item) - filling.mean_lines) / hits;
    filling.most_lines = std::max(filling.most_lines, scheme->Lines(item));
  }
  return filling;
}

}  // namespace roost::placement
