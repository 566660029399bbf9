#include "lib/formats/rules/rule_syntax.h"

#include <algorithm>
#include <array>
#include <nlohmann/json.hpp>

#include "lib/formats/routes/route_syntax.h"
#include "lib/formats/rules/limit_syntax.h"

namespace roost {
namespace {

using namespace std::string_view_literals;

constexpr std::array kVerdicts = {"accept"sv, "drop"sv, "reject"sv, "via"sv};

Status ParseEndpoint(std::string_view word, bool needs_port, IpAddress& address, uint16_t& port) {
  std::string_view host = word;
  std::optional<std::string_view> digits;
  const size_t colon = word.rfind(':');
  if (word.starts_with('[') && word.ends_with(']')) {
    host = word.substr(1, word.size() - 2);
  } else if (word.starts_with('[') && colon != std::string_view::npos && word[colon - 1] == ']') {
    host = word.substr(1, colon - 2);
    digits = word.substr(colon + 1);
  } else if (colon != std::string_view::npos && word.find(':') == colon) {
    host = word.substr(0, colon);
    digits = word.substr(colon + 1);
  }
  ASSIGN_OR_RETURN(address, ParseAddress(host));
  address = Unmapped(address);
  if (digits) {
    ASSIGN_OR_RETURN(port, ParseNumber<uint16_t>(*digits, "the port"));
  } else if (needs_port) {
    return Invalid("{} has no port; write 192.0.2.1:443 or [2001:db8::1]:443", Quote(word));
  }
  return OkStatus();
}

Status Unexpected(std::string_view word) {
  std::vector<std::string_view> known(kVerdicts.begin(), kVerdicts.end());
  known.insert(known.end(), {"limit", "continue", "not", "unless"});
  for (const MatchSyntax& syntax : MatchSyntaxes()) known.push_back(syntax.word);
  return Ungrammatical("unexpected word {}; {}", Quote(word), Hint(word, known));
}

}  // namespace

std::string_view ToString(Verdict verdict) { return kVerdicts[static_cast<size_t>(verdict)]; }

StatusOr<Verdict> ParseVerdict(std::string_view word) {
  const auto* const found = std::ranges::find(kVerdicts, Lower(word));
  if (found == kVerdicts.end()) {
    return Invalid("{} is not an action; give accept, drop, reject or via GW", Quote(word));
  }
  return static_cast<Verdict>(found - kVerdicts.begin());
}

namespace {

StatusOr<Action> TakeActionWords(Words& words) {
  Action action;
  ASSIGN_OR_RETURN(const auto word, words.Expect("the action (accept, drop, reject or via GW)"));
  ASSIGN_OR_RETURN(action.verdict, ParseVerdict(word));
  if (action.verdict == Verdict::kVia) {
    ASSIGN_OR_RETURN(action.nexthop, ParseGateway(words));
  }
  return action;
}

}  // namespace

StatusOr<Action> ParseAction(Words& words) {
  ASSIGN_OR_RETURN(Action action, TakeActionWords(words));
  RETURN_IF_ERROR(words.ExpectEnd());
  return action;
}

std::string ToString(const Action& action) {
  return action.verdict == Verdict::kVia ? FormatNextHop(action.nexthop, true)
                                         : std::string(ToString(action.verdict));
}

StatusOr<FlowTuple> ParseTuple(Words& words) {
  FlowTuple tuple;
  ASSIGN_OR_RETURN(const std::string_view name, words.Expect("the protocol"));
  ASSIGN_OR_RETURN(tuple.protocol, ParseProtocol(name));
  const bool ports = HasPorts(tuple.protocol);
  ASSIGN_OR_RETURN(const std::string_view source, words.Expect("the source"));
  RETURN_IF_ERROR(ParseEndpoint(source, ports, tuple.source, tuple.source_port));
  ASSIGN_OR_RETURN(const std::string_view destination, words.Expect("the destination"));
  RETURN_IF_ERROR(ParseEndpoint(destination, ports, tuple.destination, tuple.destination_port));
  tuple.protocol = ProtocolMeant(name, tuple.protocol, tuple.is_v6());
  RETURN_IF_ERROR(CheckTuple(tuple));
  return tuple;
}

Status CheckTuple(const FlowTuple& tuple) {
  if (tuple.source.is_v6() != tuple.destination.is_v6()) {
    return Invalid("{} and {} are not of one family", tuple.source, tuple.destination);
  }
  if (!HasPorts(tuple.protocol) && (tuple.source_port != 0 || tuple.destination_port != 0)) {
    return Invalid("protocol {} has no ports; leave them out or write 0",
                   FormatProtocol(tuple.protocol));
  }
  return OkStatus();
}

std::string FormatEndpoint(const IpAddress& address, uint16_t port) {
  return address.is_v6() ? fmt::format("[{}]:{}", address, port)
                         : fmt::format("{}:{}", address, port);
}

std::string ToString(const FlowTuple& tuple) {
  return fmt::format("{} {} {}", FormatProtocol(tuple.protocol, tuple.is_v6()),
                     FormatEndpoint(tuple.source, tuple.source_port),
                     FormatEndpoint(tuple.destination, tuple.destination_port));
}

StatusOr<Flow> ParseFlow(std::string_view text) {
  Words words(text);
  Flow flow;
  ASSIGN_OR_RETURN(flow.tuple, ParseTuple(words));
  ASSIGN_OR_RETURN(flow.action, ParseAction(words));
  return flow;
}

std::string ToString(const Flow& flow) {
  return ToString(flow.tuple) + " " + ToString(flow.action);
}

namespace {

bool EndsMatches(const std::string& word) {
  return std::ranges::count(kVerdicts, word) != 0 || word == "limit" || word == "continue" ||
         word == "notrack" || word == "log" || word == "comment";
}

StatusOr<std::vector<StatedMatch>> TakeMatches(Words& words) {
  std::vector<StatedMatch> stated;
  while (!words.done() && !EndsMatches(Lower(words.Peek()))) {
    std::string word = Lower(words.Next());
    const bool or_absent = word == "unless";
    const bool negated = word == "not" || or_absent;
    if (negated && (words.done() || EndsMatches(Lower(words.Peek()))))
      return Ungrammatical("'{}' goes before a match", word);
    if (negated) word = Lower(words.Next());
    const auto syntax = std::ranges::find(MatchSyntaxes(), word, &MatchSyntax::word);
    if (syntax == MatchSyntaxes().end()) return Unexpected(word);
    const bool has_value = syntax->form != MatchSyntax::kFlag;
    if (has_value && words.done()) return Ungrammatical("'{}' needs a value", word);
    const std::string_view value = has_value ? words.Next() : "";
    if (Lower(value) == "not" && word != "iif" && word != "oif")
      return Ungrammatical("'not' goes before the match: not {} ...", word);
    if (value.ends_with(',') && !words.done() && !EndsMatches(Lower(words.Peek())))
      return Invalid("the list {} has an empty item; write it without spaces", Quote(value));
    stated.push_back({&*syntax, negated, std::string(value), or_absent});
  }
  return stated;
}

// The rest of the line, as it is or in quotes.
StatusOr<std::string> ParseComment(std::string_view text) {
  if (text.empty()) return Ungrammatical("'comment' needs a text");
  std::string comment(text);
  if (text.starts_with('"') && IsUtf8(text)) {
    const auto quoted = nlohmann::json::parse(text, nullptr, false);
    if (!quoted.is_string())
      return Invalid(R"(the comment {} must end the rule, in quotes, with \" and \\ inside)",
                     Quote(text));
    comment = quoted.get<std::string>();
  }
  RETURN_IF_ERROR(CheckComment(comment));
  return comment;
}

bool TakeWord(Words& words, std::string_view word) {
  return Lower(words.Peek()) == word && !words.Next().empty();
}

Status TakeRuleAction(Words& words, Rule& rule) {
  if (TakeWord(words, "limit")) {
    ASSIGN_OR_RETURN(rule.limit, ParseLimit(words));
  }
  if (TakeWord(words, "via")) {
    rule.action.verdict = Verdict::kVia;
    ASSIGN_OR_RETURN(rule.action.nexthop, ParseGateway(words));
  }
  const std::string word = Lower(words.Peek());
  if (word == "limit" && !rule.limit) return Ungrammatical("'limit' goes before 'via'");
  const bool is_effect = word == "log" || word == "notrack" || word == "comment";
  if ((rule.limit || rule.action.verdict == Verdict::kVia) && (word.empty() || is_effect)) {
    rule.continues = Continues::kImplied;
    return OkStatus();
  }
  if (word == "comment") return Ungrammatical("the action goes before the comment");
  if (word == "log") return Ungrammatical("the action goes before 'log', as in: accept log");
  if (word == "notrack") return OkStatus();  // Alone, that accepts.
  ASSIGN_OR_RETURN(const std::string_view verdict,
                   words.Expect("the action (accept, drop, reject, continue, limit or via GW)"));
  return SetVerdict(verdict, rule);
}

Status TakeEffects(Words& words, Rule& rule) {
  rule.log = TakeWord(words, "log");
  rule.notrack = TakeWord(words, "notrack");
  rule.log = rule.log || TakeWord(words, "log");
  if (TakeWord(words, "comment")) {
    ASSIGN_OR_RETURN(rule.comment, ParseComment(words.Rest()));
  }
  return words.ExpectEnd();
}

// Sets `named` to whether the text names its protocol, and does not number it.
StatusOr<Rule> ParseWords(std::string_view text, Wording wording, bool& named) {
  Words words(text);
  Rule rule;
  ASSIGN_OR_RETURN(const std::string_view priority, words.Expect("the priority"));
  ASSIGN_OR_RETURN(rule.priority, ParseNumber<uint32_t>(priority, "the priority"));
  ASSIGN_OR_RETURN(std::vector<StatedMatch> stated, TakeMatches(words));
  named = std::ranges::any_of(stated, [](const StatedMatch& one) {
    return one.syntax == &SyntaxOf(Field::kProtocol) && !one.negated &&
           !ParseNumber<uint8_t>(one.value, "").ok();
  });
  RETURN_IF_ERROR(AddMatches(std::move(stated), false, wording, rule));
  RETURN_IF_ERROR(TakeRuleAction(words, rule));
  RETURN_IF_ERROR(TakeEffects(words, rule));
  return rule;
}

}  // namespace

std::string_view VerdictOf(const Rule& rule) {
  if (rule.continues != Continues::kNo) return "continue";
  return ToString(rule.action.verdict == Verdict::kVia ? Verdict::kAccept : rule.action.verdict);
}

Status SetVerdict(std::string_view word, Rule& rule) {
  const std::string lower = Lower(word);
  if (lower == "accept" || lower == "continue") {
    rule.continues = lower == "accept" ? Continues::kNo : Continues::kStated;
    return OkStatus();
  }
  if (lower != "drop" && lower != "reject")
    return Invalid("{} is not a verdict; give accept, drop, reject or continue", Quote(word));
  if (rule.action.verdict == Verdict::kVia)
    return Invalid("what is dropped takes no gateway; give accept or continue after 'via'");
  rule.action.verdict = lower == "drop" ? Verdict::kDrop : Verdict::kReject;
  rule.continues = Continues::kNo;
  return OkStatus();
}

StatusOr<Rule> ParseRuleAction(std::string_view text) {
  Words words(text);
  Rule rule;
  RETURN_IF_ERROR(TakeRuleAction(words, rule));
  RETURN_IF_ERROR(words.ExpectEnd());
  return rule;
}

Status CheckComment(std::string_view comment) {
  constexpr size_t kLongest = 256;
  if (comment.size() > kLongest) return Exhausted("a comment has at most {} bytes", kLongest);
  if (Escape(comment) != comment)
    return Invalid("the comment {} must be visible characters in UTF-8, on one line",
                   Quote(comment));
  return OkStatus();
}

std::string QuoteComment(std::string_view comment) {
  // A file's reader would fold typographic signs, such as quotes, into plain ones.
  bool folds = false;
  for (std::string_view rest = comment; !rest.empty() && !folds;) {
    const uint32_t c = TakeUtf8(rest).value_or(0xffff);
    folds = (c >= 0x80 && c < 0xc0) || (c >= 0x2000 && c <= 0x3000) || (c >= 0xfe00 && c <= 0xffff);
  }
  return nlohmann::json(comment).dump(-1, ' ', folds, nlohmann::json::error_handler_t::replace);
}

StatusOr<Rule> ParseStoredRule(std::string_view text) {
  bool named = false;
  return ParseWords(text, Wording::kTaken, named);
}

StatusOr<Rule> ParseRule(std::string_view text) {
  bool named = false;
  ASSIGN_OR_RETURN(Rule rule, ParseWords(text, Wording::kNew, named));
  if (ViolatesPortPrerequisite(rule) && named)
    return Invalid("protocol {} has no ports", FormatProtocol(rule.match.protocol.value_or(0)));
  return rule;
}

std::string ToString(const Rule& rule) {
  std::string text = std::to_string(rule.priority);
  for (const Clause& clause : rule.AllClauses()) {
    const MatchSyntax& syntax = SyntaxOf(clause.field);
    const std::string value = syntax.print(clause, rule);
    text += fmt::format(" {}{}{}{}{}", NegationOf(clause), clause.negated ? " " : "", syntax.word,
                        value.empty() ? "" : " ", value);
  }
  if (rule.limit) text += " " + ToString(*rule.limit);
  if (rule.action.verdict == Verdict::kVia) text += " " + ToString(rule.action);
  if (rule.continues != Continues::kImplied) text += fmt::format(" {}", VerdictOf(rule));
  if (rule.notrack) text += " notrack";
  if (rule.log) text += " log";
  return rule.comment.empty() ? text : text + " comment " + QuoteComment(rule.comment);
}

}  // namespace roost
