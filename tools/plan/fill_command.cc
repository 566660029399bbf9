#include <cmath>

#include "lib/cuckoo/chain.h"
#include "tools/plan/plan.h"

namespace roost::plan {

Json ToJson(const placement::Filling& filling) {
  const bool whole = filling.max_load == std::floor(filling.max_load);
  return {{"utilisation", filling.utilisation},
          {"max_load", whole ? Json(std::lround(filling.max_load)) : Json(filling.max_load)},
          {"most_moves", filling.most_moves},
          {"mean_moves", filling.mean_moves},
          {"refused", filling.refused},
          {"stored", filling.stored},
          {"stashed", filling.stashed},
          {"mean_lines", filling.mean_lines},
          {"most_lines", filling.most_lines}};
}

Status RunFill(const Arguments& arguments) {
  if (!arguments.Has("--scheme"))
    return Ungrammatical("--scheme is missing; 'roost-plan schemes' lists them");
  ASSIGN_OR_RETURN(const placement::SchemeKind* const kind,
                   placement::FindScheme(arguments.Get("--scheme")));
  placement::Parameters parameters = kind->Defaults();
  ASSIGN_OR_RETURN(parameters.slots, arguments.Number("--slots", 1, 100'000, parameters.slots));
  ASSIGN_OR_RETURN(const uint64_t buckets,
                   arguments.Number("--buckets", 1, UINT64_MAX, parameters.buckets));
  if (buckets > UINT32_MAX)
    return Exhausted("{} buckets need more memory than any table here can have", buckets);
  parameters.buckets = buckets;
  ASSIGN_OR_RETURN(parameters.choices,
                   arguments.Number("--choices", 1, placement::kMostChoices, parameters.choices));
  ASSIGN_OR_RETURN(parameters.max_moves,
                   arguments.Number("--max-moves", 0, cuckoo::kMostMoves, parameters.max_moves));
  ASSIGN_OR_RETURN(parameters.stash, arguments.Number("--stash", 0, 1000, parameters.stash));
  ASSIGN_OR_RETURN(parameters.beta, arguments.Decimal("--beta", 0, 1, parameters.beta));
  ASSIGN_OR_RETURN(parameters.seed, arguments.Number("--seed", 0, UINT64_MAX, parameters.seed));
  ASSIGN_OR_RETURN(const double load, arguments.Decimal("--load", 0, 1, 1));
  ASSIGN_OR_RETURN(const uint64_t independence, arguments.Number("--independence", 2, 1000, 5));
  ASSIGN_OR_RETURN(const placement::Hasher hasher,
                   placement::MakeHasher(arguments.Get("--hash", "tabulation"), parameters.seed,
                                         static_cast<int>(independence)));
  ASSIGN_OR_RETURN(const placement::Keys keys,
                   OpenKeys(arguments.Get("--keys", "random"), parameters.seed));
  ASSIGN_OR_RETURN(const placement::Filling filling,
                   placement::Fill(*kind, parameters, keys, hasher,
                                   arguments.Has("--load") ? std::optional(load) : std::nullopt));

  Json json = {
      {"scheme", kind->name}, {"buckets", parameters.buckets}, {"slots", parameters.slots}};
  json.update(ToJson(filling));
  if (arguments.json()) {
    fmt::print("{}\n", Dump(json));
    return OkStatus();
  }
  for (const auto& item : json.items()) {
    const Json& value = item.value();
    fmt::print("{:<12} {}\n", item.key(),
               value.is_string()         ? value.get<std::string>()
               : value.is_number_float() ? fmt::format("{:.4f}", value.get<double>())
                                         : value.dump());
  }
  return OkStatus();
}

}  // namespace roost::plan
