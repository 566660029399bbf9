#include "lib/formats/rules/rule_syntax.h"

#include <algorithm>
#include <array>
#include <set>

#include "lib/formats/routes/route_syntax.h"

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
  if (digits) {
    ASSIGN_OR_RETURN(port, ParseNumber<uint16_t>(*digits, "the port"));
  } else if (needs_port) {
    return Invalid("{} has no port; write 192.0.2.1:443 or [2001:db8::1]:443", Quote(word));
  }
  return OkStatus();
}

Status Unexpected(std::string_view word) {
  std::vector<std::string_view> known(kVerdicts.begin(), kVerdicts.end());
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
  ASSIGN_OR_RETURN(const Action action, TakeActionWords(words));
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

// Sets `protocol` to the word that the text has for that.
StatusOr<Rule> ParseWords(std::string_view text, std::string_view& protocol) {
  Words words(text);
  Rule rule;
  ASSIGN_OR_RETURN(const std::string_view priority, words.Expect("the priority"));
  ASSIGN_OR_RETURN(rule.priority, ParseNumber<uint32_t>(priority, "the priority"));

  std::set<std::string> seen;
  while (!words.done() && std::ranges::count(kVerdicts, Lower(words.Peek())) == 0 &&
         Lower(words.Peek()) != "notrack") {
    const std::string word = Lower(words.Next());
    const auto syntax = std::ranges::find(MatchSyntaxes(), word, &MatchSyntax::word);
    if (syntax == MatchSyntaxes().end()) return Unexpected(word);
    if (!seen.insert(word).second) return Ungrammatical("'{}' is given twice", word);
    const bool has_value = syntax->form != MatchSyntax::kFlag;
    if (has_value && words.done()) return Ungrammatical("'{}' needs a value", word);
    if (word == "proto") protocol = words.Peek();
    RETURN_IF_ERROR(syntax->parse(has_value ? words.Next() : "", rule));
  }
  // Alone, it accepts.
  if (Lower(words.Peek()) != "notrack") {
    ASSIGN_OR_RETURN(rule.action, TakeActionWords(words));
  }
  rule.notrack = Lower(words.Peek()) == "notrack";
  if (rule.notrack) words.Next();
  RETURN_IF_ERROR(words.ExpectEnd());

  Match& match = rule.match;
  if (match.protocol)
    match.protocol = ProtocolMeant(protocol, *match.protocol, !match.AppliesTo(false));
  RETURN_IF_ERROR(CheckMatch(match));
  return rule;
}

}  // namespace

StatusOr<Rule> ParseStoredRule(std::string_view text) {
  std::string_view protocol;
  return ParseWords(text, protocol);
}

StatusOr<Rule> ParseRule(std::string_view text) {
  std::string_view protocol;
  ASSIGN_OR_RETURN(Rule rule, ParseWords(text, protocol));
  if (HasStrayPorts(rule.match) && !ParseNumber<uint8_t>(protocol, "").ok())
    return Invalid("protocol {} has no ports", FormatProtocol(*rule.match.protocol));
  return rule;
}

std::string ToString(const Rule& rule) {
  std::string text = std::to_string(rule.priority);
  for (const MatchSyntax& syntax : MatchSyntaxes()) {
    const std::optional<std::string> value = syntax.print(rule);
    if (value) text += fmt::format(" {}{}{}", syntax.word, value->empty() ? "" : " ", *value);
  }
  return text + " " + ToString(rule.action) + (rule.notrack ? " notrack" : "");
}

}  // namespace roost
