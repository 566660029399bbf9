#include "lib/formats/rules/rule_file.h"

#include <absl/strings/str_replace.h>

#include <algorithm>
#include <charconv>

#include "lib/formats/rules/rule_syntax.h"

namespace roost {
namespace {

// A rule's own comment, if it is in quotes, may hold the signs that start the line's.
std::string_view WithoutRemark(std::string_view line) {
  const std::string_view before = WithoutComment(line);
  const size_t word = Lower(before).find("comment");
  size_t at = word == std::string::npos ? word : before.find('"', word);
  if (at == std::string_view::npos) return before;
  for (++at; at < line.size() && line[at] != '"';) at += line[at] == '\\' ? 2 : 1;
  return at >= line.size() ? line : line.substr(0, at + WithoutComment(line.substr(at)).size());
}

// A spreadsheet quotes a line that holds a comma or a quote, doubles that, and pads short rows.
std::string WithoutCellMarks(std::string_view text) {
  const auto unpadded = [](std::string_view row) {
    while (row.ends_with(',')) row = Trim(row.substr(0, row.size() - 1));
    return row;
  };
  const size_t end = text.rfind('"');
  if (!text.starts_with('"') || end == 0 ||
      !unpadded(Trim(WithoutComment(text.substr(end + 1)))).empty())
    return std::string(unpadded(Trim(WithoutRemark(text))));
  const std::string cell =
      absl::StrReplaceAll(std::string(text.substr(1, end - 1)), {{"\"\"", "\""}});
  return std::string(Trim(WithoutRemark(cell)));
}

StatusOr<uint8_t> ParseHexByte(std::string_view word) {
  const std::string lower = Lower(word);
  const char* const end = lower.data() + lower.size();
  uint8_t byte = 0;
  if (lower.starts_with("0x")) {
    const auto read = std::from_chars(lower.data() + 2, end, byte, 16);
    if (read.ec == std::errc() && read.ptr == end) return byte;
  }
  return Invalid("{} is not a protocol or a mask such as 0x06/0xFF", Quote(word));
}

// `FIRST : LAST`, with or without the spaces.
StatusOr<std::optional<PortRange>> TakeClassBenchPorts(Words& words) {
  std::string text(words.Next());
  if (text.find(':') == std::string::npos && words.Peek().starts_with(':')) text += words.Next();
  if (text.ends_with(':')) text += words.Next();
  if (std::ranges::count(text, ':') != 1)
    return Invalid("a port range such as '0 : 65535' is missing");
  std::ranges::replace(text, ':', '-');
  ASSIGN_OR_RETURN(const PortRange range, ParsePortRange(text));
  if (range == PortRange{}) return std::nullopt;
  return range;
}

// ClassBench's generator leaves host bits in some prefixes, and its readers mask them.
StatusOr<IpPrefix> TakeClassBenchPrefix(Words& words) {
  ASSIGN_OR_RETURN(const std::string_view word, words.Expect("a prefix"));
  ASSIGN_OR_RETURN(const IpPrefix prefix, ParseInterfaceAddress(word));
  return prefix.Network();
}

StatusOr<Match> TakeClassBenchMatch(Words& words) {
  Match match;
  ASSIGN_OR_RETURN(match.from, TakeClassBenchPrefix(words));
  ASSIGN_OR_RETURN(match.to, TakeClassBenchPrefix(words));
  ASSIGN_OR_RETURN(match.sport, TakeClassBenchPorts(words));
  ASSIGN_OR_RETURN(match.dport, TakeClassBenchPorts(words));
  ASSIGN_OR_RETURN(const std::string_view word, words.Expect("the protocol"));
  const size_t slash = word.find('/');
  ASSIGN_OR_RETURN(const uint8_t number, ParseHexByte(word.substr(0, slash)));
  ASSIGN_OR_RETURN(const uint8_t mask,
                   ParseHexByte(slash == std::string_view::npos ? "" : word.substr(slash + 1)));
  if (mask != 0 && mask != 0xff) return Invalid("a protocol's mask must be 0x00 or 0xFF");
  if (mask != 0) match.protocol = number;
  RETURN_IF_ERROR(CheckMatches({.match = match}));
  return match;
}

}  // namespace

StatusOr<EntryReader::Entry> EntryReader::NextEntry() {
  if (line() == 0 && !records_) {
    ASSIGN_OR_RETURN(const std::string_view start, input_.Peek(256));
    if (LooksLikeJson(start)) records_ = std::make_shared<JsonRecords>(input_);
  }
  if (records_) {
    ASSIGN_OR_RETURN(std::optional<Json> record, records_->Next());
    return record ? Entry(std::in_place_type<Json>, *std::move(record)) : Entry();
  }
  while (true) {
    ASSIGN_OR_RETURN(const std::optional<std::string_view> line, lines_.Next());
    if (!line) return Entry();
    if (std::string text = WithoutCellMarks(Trim(*line)); !text.empty())
      return Entry(std::in_place_type<std::string>, std::move(text));
  }
}

RuleReader::RuleReader(Input& input, std::optional<Rule> action)
    : EntryReader(input, kLongestRule), action_(std::move(action)) {}

StatusOr<Rule> RuleReader::Parse(std::string_view text) {
  if (!text.starts_with('@')) {
    StatusOr<Rule> rule = ParseRule(text);
    if (rule.ok() || !action_) return rule;
    const StatusOr<Rule> completed = ParseRule(fmt::format("{} accept", text));
    return completed.ok() ? completed : rule;
  }
  Words words(text.substr(1));
  Rule rule = {.priority = ++classbench_rules_};
  ASSIGN_OR_RETURN(rule.match, TakeClassBenchMatch(words));
  if (Lower(words.Peek()).starts_with("0x")) {
    ignored_flags_ = true;
    words.Next();
  }
  RETURN_IF_ERROR(words.ExpectEnd());
  return rule;
}

StatusOr<std::optional<Rule>> RuleReader::Next() {
  ASSIGN_OR_RETURN(const Entry entry, NextEntry());
  if (std::holds_alternative<std::monostate>(entry)) return std::nullopt;
  const auto* const text = std::get_if<std::string>(&entry);
  StatusOr<Rule> rule = text != nullptr ? Parse(*text) : RuleFromJson(std::get<Json>(entry));
  if (!rule.ok()) return Here(rule.status());
  if (action_) {
    rule->action = action_->action;
    rule->limit = action_->limit;
    rule->continues = action_->continues;
  }
  return *std::move(rule);
}

StatusOr<std::optional<Flow>> FlowReader::Next() {
  while (true) {
    ASSIGN_OR_RETURN(const Entry entry, NextEntry());
    if (std::holds_alternative<std::monostate>(entry)) return std::nullopt;
    const auto* const text = std::get_if<std::string>(&entry);
    const auto* const json = std::get_if<Json>(&entry);
    if (text != nullptr ? text->find(" learned ") != std::string::npos
                        : json->value("learned", Json()) == true)
      continue;
    StatusOr<Flow> flow = text != nullptr ? ParseFlow(*text) : FlowFromJson(*json);
    if (!flow.ok()) return Here(flow.status());
    return *std::move(flow);
  }
}

}  // namespace roost
