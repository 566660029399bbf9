// Flows and rules.
#include "lib/formats/rules/rule_file.h"
#include "lib/formats/rules/rule_syntax.h"
#include "tools/ctl/support.h"

namespace roost::ctl {
namespace {

// An action may follow, so that a line of `flow show` serves.
StatusOr<Json> TupleOf(const Arguments& arguments) {
  const std::string line = arguments.Line();
  Words words(line);
  ASSIGN_OR_RETURN(const FlowTuple tuple, ParseTuple(words));
  if (!words.done()) RETURN_IF_ERROR(ParseAction(words).status());
  return ToJson(tuple);
}

StatusOr<std::string> FormatFlow(const Json& json) {
  ASSIGN_OR_RETURN(const Flow flow, FlowFromJson(json));
  if (!json.value("learned", false)) return ToString(flow);
  return fmt::format("{} learned iif {} rule {}", flow, TextOf(json.at("iif")),
                     json.at("rule").is_null() ? "none" : TextOf(json["rule"]));
}

// The counters are a comment, so that a listing loads again.
StatusOr<std::string> FormatRule(const Json& json) {
  ASSIGN_OR_RETURN(const Rule rule, RuleFromJson(json, Wording::kTaken));
  if (!json.contains("packets")) return ToString(rule);
  std::string counts =
      fmt::format("{} packets, {} bytes", TextOf(json["packets"]), TextOf(json.at("bytes")));
  if (rule.limit) {
    counts += fmt::format(": {} passed, {} dropped", TextOf(json.at("passed_packets")),
                          TextOf(json.at("dropped_packets")));
  }
  if (const auto gone = json.value("gone_ports", std::vector<std::string>()); !gone.empty()) {
    counts += gone == std::vector{rule.iif}
                  ? ", inactive"
                  : fmt::format(", inactive for {}", fmt::join(gone, ","));
  }
  if (json.value("drops", false)) counts += ", drops what it steers: its gateway is unusable";
  return fmt::format("{}  # {}", rule, counts);
}

template <typename Record>
bool AppendRecord(const std::optional<Record>& record, uint64_t line, std::string& out,
                  uint64_t& count) {
  if (!record) return false;
  Json json = ToJson(*record);
  json["line"] = line;
  out += Dump(json) + "\n";
  ++count;
  return true;
}

// The shell has taken the quotes off a comment, and what it has left is the text.
Status WriteRule(const Arguments& arguments, const char* method) {
  Arguments quoted = arguments;
  std::vector<std::string>& words = quoted.words;
  const auto is_keyword = [](const std::string& word) { return Lower(word) == "comment"; };
  if (words.size() > 2 && std::ranges::find_if(words, is_keyword) == words.end() - 2) {
    RETURN_IF_ERROR(CheckComment(words.back()));
    words.back() = QuoteComment(words.back());
  }
  ASSIGN_OR_RETURN(const Rule rule, ParseRule(quoted.Line()));
  return Change(arguments, method, "/v1/rules", ToJson(rule));
}

}  // namespace

Status AddFlow(const Arguments& arguments) {
  ASSIGN_OR_RETURN(const Flow flow, ParseFlow(arguments.Line()));
  return Change(arguments, "PUT", "/v1/flows", ToJson(flow));
}

Status DeleteFlow(const Arguments& arguments) {
  ASSIGN_OR_RETURN(const Json tuple, TupleOf(arguments));
  return Change(arguments, "DELETE", "/v1/flows", tuple);
}

Status GetFlow(const Arguments& arguments) {
  ASSIGN_OR_RETURN(const Json tuple, TupleOf(arguments));
  ASSIGN_OR_RETURN(const Json flow, Connect(arguments).Call("POST", "/v1/flows/lookup", tuple));
  ASSIGN_OR_RETURN(const std::string text, FormatFlow(flow));
  fmt::print("{}\n", arguments.json() ? Dump(flow) : text);
  return OkStatus();
}

Status ShowFlows(const Arguments& arguments) {
  return List(arguments, "/v1/flows", ByRecord(FormatFlow));
}

Status LoadFlows(const Arguments& arguments) {
  ASSIGN_OR_RETURN(const Json tally,
                   Load(arguments, "/v1/flows/load", [](Input& input) -> StatusOr<RecordSource> {
                     return [reader = FlowReader(input)](
                                std::string& out, uint64_t& count) mutable -> StatusOr<bool> {
                       ASSIGN_OR_RETURN(const std::optional<Flow> flow, reader.Next());
                       return AppendRecord(flow, reader.line(), out, count);
                     };
                   }));
  return PrintTally(arguments, tally);
}

Status FlushFlows(const Arguments& arguments) {
  return Change(arguments, "POST", "/v1/flows/flush");
}

Status ResizeFlows(const Arguments& arguments) {
  std::string digits = arguments.Line();
  std::erase(digits, '_');
  ASSIGN_OR_RETURN(const uint64_t capacity, ParseNumber(digits, "the capacity", 1, 1'000'000'000));
  return Change(arguments, "POST", "/v1/flows/resize", {{"capacity", capacity}});
}

Status AddRule(const Arguments& arguments) { return WriteRule(arguments, "POST"); }
Status ReplaceRule(const Arguments& arguments) { return WriteRule(arguments, "PUT"); }

Status FlushRules(const Arguments& arguments) {
  return Change(arguments, "POST", "/v1/rules/flush");
}

Status DeleteRule(const Arguments& arguments) {
  ASSIGN_OR_RETURN(const auto priority, ParseNumber<uint32_t>(arguments.Line(), "the priority"));
  return Change(arguments, "DELETE", "/v1/rules", {{"priority", priority}});
}

Status ShowRules(const Arguments& arguments) {
  return List(arguments, "/v1/rules", ByRecord(FormatRule));
}

Status LoadRules(const Arguments& arguments) {
  std::optional<Rule> action;
  if (const std::string text = arguments.Get("--action"); !text.empty()) {
    ASSIGN_OR_RETURN(action, ParseRuleAction(text));
  }
  bool ignored_flags = false;
  ASSIGN_OR_RETURN(const Json tally,
                   Load(arguments, "/v1/rules/load", [&](Input& input) -> StatusOr<RecordSource> {
                     return [&, reader = RuleReader(input, action)](
                                std::string& out, uint64_t& count) mutable -> StatusOr<bool> {
                       ASSIGN_OR_RETURN(const std::optional<Rule> rule, reader.Next());
                       ignored_flags |= reader.ignored_flags();
                       return AppendRecord(rule, reader.line(), out, count);
                     };
                   }));
  if (ignored_flags) fmt::print(stderr, "roostctl: note: ClassBench's flags column is ignored\n");
  return PrintTally(arguments, tally, FormatRule);
}

}  // namespace roost::ctl
