// Files of rules and of flows: a line each, or the JSON that `show` writes.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <variant>

#include "lib/classify/rule.h"
#include "lib/formats/text/json_records.h"
#include "lib/formats/text/line_reader.h"

namespace roost {

class EntryReader {
 public:
  uint64_t line() const { return records_ ? records_->line() : lines_.number(); }

 protected:
  // Nothing at the end, a line's text, or a record.
  using Entry = std::variant<std::monostate, std::string, Json>;

  EntryReader(Input& input, size_t longest) : input_(input), lines_(input, longest) {}

  StatusOr<Entry> NextEntry();
  Status Here(const Status& status) const { return lines_.At(line(), status); }

 private:
  Input& input_;
  LineReader lines_;
  std::shared_ptr<JsonRecords> records_;
};

// Also reads ClassBench's syntax, whose nth rule gets priority n.
class RuleReader : public EntryReader {
 public:
  // The limit, gateway and verdict of `action` replace every rule's. ClassBench rules have none,
  // and otherwise accept.
  RuleReader(Input& input, std::optional<Rule> action);

  // Gives nothing at the end.
  StatusOr<std::optional<Rule>> Next();

  // Whether a ClassBench rule had a flags column, which Roost does not match.
  bool ignored_flags() const { return ignored_flags_; }

 private:
  StatusOr<Rule> Parse(std::string_view text);

  std::optional<Rule> action_;
  uint32_t classbench_rules_ = 0;
  bool ignored_flags_ = false;
};

class FlowReader : public EntryReader {
 public:
  explicit FlowReader(Input& input) : EntryReader(input, LineReader::kLongestLine) {}

  // Gives nothing at the end. Passes over the learned flows that `flow show` lists.
  StatusOr<std::optional<Flow>> Next();
};

}  // namespace roost
