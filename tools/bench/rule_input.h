// The rules that `rule` and `pipeline` work on.
#pragma once

#include <deque>
#include <string>

#include "lib/base/status.h"
#include "lib/classify/stored_rule.h"

namespace roost::bench {

inline constexpr size_t kGeneratedRules = 10'000;

// In priority order.
using RuleList = std::deque<StoredRule>;

// Refuses matches that rte_acl is not given.
StatusOr<RuleList> ReadRules(const std::string& file);

inline RuleList RulesFor(bool is_v6, RuleList rules) {
  std::erase_if(rules, [&](const StoredRule& rule) { return !rule.match.AppliesTo(is_v6); });
  return rules;
}

}  // namespace roost::bench
