// Files of rules and of flows, a line each.
#pragma once

#include <optional>
#include <string_view>

#include "lib/classify/rule.h"
#include "lib/formats/text/line_reader.h"

namespace roost {

// Reads Roost's own syntax and ClassBench's, whose nth rule gets priority n.
class RuleReader {
 public:
  // `action` replaces every rule's. ClassBench rules have none, and otherwise accept.
  RuleReader(Input& input, std::optional<Action> action)
      : lines_(input), action_(std::move(action)) {}

  // Gives nothing at the end.
  StatusOr<std::optional<Rule>> Next();

  uint64_t line() const { return lines_.number(); }

  // Whether a ClassBench rule had a flags column, which Roost does not match.
  bool ignored_flags() const { return ignored_flags_; }

 private:
  StatusOr<Rule> Parse(std::string_view text);

  LineReader lines_;
  std::optional<Action> action_;
  uint32_t classbench_rules_ = 0;
  bool ignored_flags_ = false;
};

// Gives nothing at the end. Passes over the learned flows that `flow show` lists.
StatusOr<std::optional<Flow>> ReadFlow(LineReader& lines);

}  // namespace roost
