// Flows and rules in Roost's own words.
#pragma once

#include <string>
#include <string_view>

#include "lib/base/status.h"
#include "lib/base/text.h"
#include "lib/classify/rule.h"

namespace roost {

// A name such as "tcp", or a number.
StatusOr<uint8_t> ParseProtocol(std::string_view word);
std::string FormatProtocol(uint8_t number);

std::string_view ToString(Verdict verdict);
StatusOr<Verdict> ParseVerdict(std::string_view word);

// `accept`, `drop`, `reject` or `via GW`, which ends the text.
StatusOr<Action> ParseAction(Words& words);
std::string ToString(const Action& action);

// `PROTO SRC:PORT DST:PORT`. A protocol without ports needs none.
StatusOr<FlowTuple> ParseTuple(Words& words);
Status CheckTuple(const FlowTuple& tuple);
std::string ToString(const FlowTuple& tuple);

StatusOr<Flow> ParseFlow(std::string_view text);
std::string ToString(const Flow& flow);

// `A` or `A-B`.
StatusOr<PortRange> ParsePortRange(std::string_view word);
std::string ToString(const PortRange& range);

// Names joined by commas, letters as in `SA`, or a number.
StatusOr<uint8_t> ParseTcpFlagSet(std::string_view word);

// `SET/MASK`
StatusOr<TcpFlags> ParseTcpFlags(std::string_view word);
std::string ToString(const TcpFlags& flags);

// What follows `rule add`.
StatusOr<Rule> ParseRule(std::string_view text);

// The same, but it takes ports with any protocol, as ClassBench rules may have them.
StatusOr<Rule> ParseStoredRule(std::string_view text);

// Refuses a match that no packet can have.
Status CheckMatch(const Match& match);
std::string ToString(const Rule& rule);

}  // namespace roost
