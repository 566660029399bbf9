// How each of a rule's matches is written: in a line, in JSON and in the help.
#pragma once

#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "lib/base/status.h"
#include "lib/classify/rule.h"

namespace roost {

// A list has at most this many items.
inline constexpr size_t kLongestList = 1024;

struct MatchSyntax {
  // What JSON has for a single item. A list is always text, and a flag is a word with no value.
  enum Form : uint8_t { kText, kNumber, kFlag };

  std::string_view word;
  std::string_view value;  // What the help calls it.
  std::string_view field;  // In JSON.
  Form form;

  // Both get the rest of the rule: when parsing, its addresses at least.
  Status (*parse)(std::string_view value, const Rule& rule, Clause& clause);
  std::string (*print)(const Clause& clause, const Rule& rule);
};

// By Field.
std::span<const MatchSyntax> MatchSyntaxes();
inline const MatchSyntax& SyntaxOf(Field field) {
  return MatchSyntaxes()[static_cast<size_t>(field)];
}

// `[iif PORT,...] [proto P,...] ...`, on a few lines.
std::string MatchSynopsis();

struct StatedMatch {
  const MatchSyntax* syntax;
  bool negated;
  std::string value;
  bool or_absent = false;
};

// The word that negates it: "not", "unless" or none.
inline std::string_view NegationOf(const Clause& clause) {
  return clause.or_absent ? "unless" : clause.negated ? "not" : "";
}

// What an operator writes means IPv4 by an IPv4-mapped address. A rule that has been taken already
// means what it says.
enum class Wording : uint8_t { kNew, kTaken };

// Gives the rule these matches, and refuses what no packet can have. With `as_json` an error names
// its field.
Status AddMatches(std::vector<StatedMatch> stated, bool as_json, Wording wording, Rule& rule);
Status CheckMatches(const Rule& rule);

// A name such as "tcp", or a number.
StatusOr<uint8_t> ParseProtocol(std::string_view word);

// For IPv6 alone "icmp" means ICMPv6, so there the protocol of that name is written as its number.
std::string FormatProtocol(uint8_t number, bool for_v6 = false);
uint8_t ProtocolMeant(std::string_view word, uint8_t number, bool for_v6);

// Whether the rule has ports and a protocol that has none, as ClassBench rules may.
bool ViolatesPortPrerequisite(const Rule& rule);

StatusOr<PacketState> ParseState(std::string_view word);
std::string_view ToString(PacketState state);

// `A` or `A-B`.
StatusOr<PortRange> ParsePortRange(std::string_view word);
std::string ToString(const PortRange& range);

// Names joined by commas, letters as in `SA`, or a number.
StatusOr<uint8_t> ParseTcpFlagSet(std::string_view word);

// `SET/MASK`
StatusOr<TcpFlags> ParseTcpFlags(std::string_view word);
std::string ToString(const TcpFlags& flags);

}  // namespace roost
