// Flows and rules in Roost's own words.
#pragma once

#include <string>
#include <string_view>

#include "lib/base/status.h"
#include "lib/base/text.h"
#include "lib/formats/rules/match_syntax.h"

namespace roost {

std::string_view ToString(Verdict verdict);
StatusOr<Verdict> ParseVerdict(std::string_view word);

// `accept`, `drop`, `reject` or `via GW`, which ends the text.
StatusOr<Action> ParseAction(Words& words);
std::string ToString(const Action& action);

// `PROTO SRC:PORT DST:PORT`. A protocol without ports needs none.
StatusOr<FlowTuple> ParseTuple(Words& words);
Status CheckTuple(const FlowTuple& tuple);
std::string FormatEndpoint(const IpAddress& address, uint16_t port);
std::string ToString(const FlowTuple& tuple);

StatusOr<Flow> ParseFlow(std::string_view text);
std::string ToString(const Flow& flow);

// No rule is longer, as a line or as JSON.
inline constexpr size_t kLongestRule = size_t{1} << 20;

// "accept", "drop", "reject" or "continue". Give the second a rule that has its `via`.
std::string_view VerdictOf(const Rule& rule);
Status SetVerdict(std::string_view word, Rule& rule);

// `[limit ...] [via GW] [VERDICT]`, as a rule that has nothing else.
StatusOr<Rule> ParseRuleAction(std::string_view text);

Status CheckComment(std::string_view comment);

// As a rule's text has it.
std::string QuoteComment(std::string_view comment);

// What follows `rule add`. It refuses ports with a protocol that is named and has none.
StatusOr<Rule> ParseRule(std::string_view text);

// The same, but it takes ports with any protocol, as ClassBench rules may have them.
StatusOr<Rule> ParseStoredRule(std::string_view text);

std::string ToString(const Rule& rule);

}  // namespace roost
