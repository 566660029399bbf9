// How each of a rule's matches is written: in a line, in JSON and in the help.
#pragma once

#include <optional>
#include <span>
#include <string>
#include <string_view>

#include "lib/base/status.h"
#include "lib/classify/rule.h"

namespace roost {

struct MatchSyntax {
  // What JSON has for it. A flag is a word with no value.
  enum Form : uint8_t { kText, kNumber, kFlag };

  std::string_view word;
  std::string_view value;  // What the help calls it.
  std::string_view field;  // In JSON.
  Form form;
  Status (*parse)(std::string_view value, Rule& rule);
  std::optional<std::string> (*print)(const Rule& rule);  // Nothing if the rule leaves it out.
};

// In the order in which they are shown.
std::span<const MatchSyntax> MatchSyntaxes();

// `[iif PORT] [proto P] ...`, on a few lines.
std::string MatchSynopsis();

// Refuses a match that no packet can have.
Status CheckMatch(const Match& match);

// A name such as "tcp", or a number.
StatusOr<uint8_t> ParseProtocol(std::string_view word);

// For IPv6 alone "icmp" means ICMPv6, so there the protocol of that name is written as its number.
std::string FormatProtocol(uint8_t number, bool for_v6 = false);
uint8_t ProtocolMeant(std::string_view word, uint8_t number, bool for_v6);

// Whether the match has ports and a protocol that has none, as ClassBench rules may.
bool HasStrayPorts(const Match& match);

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
