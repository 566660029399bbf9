#include "lib/classify/rule.h"

#include <algorithm>

namespace roost {
namespace {

void InsertInOrder(std::vector<Clause>& clauses, Clause clause) {
  const auto place = [](const Clause& one) { return std::pair(one.field, one.negated); };
  const auto after = std::ranges::upper_bound(clauses, place(clause), {}, place);
  clauses.insert(after, std::move(clause));
}

}  // namespace

void Rule::Add(Clause clause) {
  const bool plain =
      !clause.negated && clause.numbers.size() + clause.prefixes.size() + clause.ports.size() == 1;
  if (plain && clause.field == Field::kIif) {
    iif = clause.ports[0];
  } else if (plain && clause.field == Field::kProtocol) {
    match.protocol = clause.numbers[0].first;
  } else if (plain && (clause.field == Field::kFrom || clause.field == Field::kTo)) {
    (clause.field == Field::kFrom ? match.from : match.to) = clause.prefixes[0];
  } else if (plain && (clause.field == Field::kSport || clause.field == Field::kDport)) {
    (clause.field == Field::kSport ? match.sport : match.dport) = clause.numbers[0];
  } else {
    InsertInOrder(clauses, std::move(clause));
  }
}

std::vector<Clause> Rule::AllClauses() const {
  std::vector<Clause> all = clauses;
  if (!iif.empty()) InsertInOrder(all, {.field = Field::kIif, .ports = {iif}});
  if (match.protocol)
    InsertInOrder(all,
                  {.field = Field::kProtocol, .numbers = {{*match.protocol, *match.protocol}}});
  if (match.from) InsertInOrder(all, {.field = Field::kFrom, .prefixes = {*match.from}});
  if (match.to) InsertInOrder(all, {.field = Field::kTo, .prefixes = {*match.to}});
  if (match.sport) InsertInOrder(all, {.field = Field::kSport, .numbers = {*match.sport}});
  if (match.dport) InsertInOrder(all, {.field = Field::kDport, .numbers = {*match.dport}});
  return all;
}

bool Rule::AppliesTo(bool is_v6) const {
  return match.AppliesTo(is_v6) && std::ranges::all_of(clauses, [&](const Clause& clause) {
           return clause.prefixes.empty() || clause.or_absent ||
                  std::ranges::count(clause.prefixes, is_v6, &IpPrefix::is_v6) != 0;
         });
}

}  // namespace roost
