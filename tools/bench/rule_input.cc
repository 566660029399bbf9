#include "tools/bench/rule_input.h"

#include <algorithm>

#include "lib/formats/rules/rule_file.h"

namespace roost::bench {

StatusOr<RuleList> ReadRules(const std::string& file) {
  ASSIGN_OR_RETURN(const auto input, Input::Open(file));
  RuleList rules;
  for (RuleReader reader(*input, Rule());;) {
    ASSIGN_OR_RETURN(const std::optional<Rule> rule, reader.Next());
    if (!rule) break;
    const Match& match = rule->match;
    if (!rule->iif.empty() || !rule->clauses.empty()) {
      return Invalid("{}:{}: the comparison takes only addresses, ports and protocol",
                     input->name(), reader.line());
    }
    rules.push_back({rule->priority, {}, match});
  }
  std::ranges::sort(rules, {}, &StoredRule::priority);
  if (rules.empty() || rules.size() > kMostRules ||
      std::ranges::adjacent_find(rules, {}, &StoredRule::priority) != rules.end()) {
    return Invalid("{}: it must hold 1 to {} rules, each with its own priority", input->name(),
                   kMostRules);
  }
  return rules;
}

}  // namespace roost::bench
