#include "lib/formats/rules/match_syntax.h"

#include <absl/strings/str_split.h>

#include <algorithm>
#include <array>
#include <charconv>

#include "lib/base/text.h"

namespace roost {
namespace {

using namespace std::string_view_literals;

struct NamedProtocol {
  std::string_view name;
  uint8_t number;
};

// The first name of a number is the one that is printed.
constexpr std::array<NamedProtocol, 15> kProtocols = {{{"icmp", 1},
                                                       {"igmp", 2},
                                                       {"tcp", 6},
                                                       {"udp", 17},
                                                       {"dccp", 33},
                                                       {"gre", 47},
                                                       {"esp", 50},
                                                       {"ah", 51},
                                                       {"icmpv6", 58},
                                                       {"icmp6", 58},
                                                       {"ipv6-icmp", 58},
                                                       {"ospf", 89},
                                                       {"vrrp", 112},
                                                       {"sctp", 132},
                                                       {"udplite", 136}}};

constexpr std::array kTcpFlagNames = {"fin"sv, "syn"sv, "rst"sv, "psh"sv,
                                      "ack"sv, "urg"sv, "ece"sv, "cwr"sv};

// By PacketState. No rule can name the first.
constexpr std::array kStateNames = {"untracked"sv, "new"sv, "established"sv, "related"sv,
                                    "invalid"sv};

StatusOr<States> ParseStates(std::string_view list) {
  States states;
  for (const absl::string_view item : absl::StrSplit(std::string(list), ',')) {
    ASSIGN_OR_RETURN(const PacketState state, ParseState({item.data(), item.size()}));
    states.Add(state);
  }
  return states;
}

std::string FormatStates(States states) {
  std::vector<std::string_view> names;
  for (size_t i = 0; i < kStateNames.size(); ++i) {
    if (states.Contains(static_cast<PacketState>(i))) names.push_back(kStateNames[i]);
  }
  return fmt::format("{}", fmt::join(names, ","));
}

std::string FormatTcpFlagSet(uint8_t flags) {
  std::string text;
  for (size_t bit = 0; bit < kTcpFlagNames.size(); ++bit) {
    if ((flags >> bit & 1) != 0)
      text += fmt::format("{}{}", text.empty() ? "" : ",", kTcpFlagNames[bit]);
  }
  return text.empty() ? "none" : text;
}

template <auto Field, auto Parse>
Status ParseInto(std::string_view text, Rule& rule) {
  ASSIGN_OR_RETURN(rule.match.*Field, Parse(text));
  return OkStatus();
}

// A number is taken as written, with whatever else the rule says.
std::optional<std::string> PrintProtocol(const Rule& rule) {
  const Match& match = rule.match;
  if (!match.protocol) return std::nullopt;
  return HasStrayPorts(match) ? std::to_string(*match.protocol)
                              : FormatProtocol(*match.protocol, !match.AppliesTo(false));
}

// A field of Match, which Parse reads and Print writes.
template <auto Field, auto Parse, auto Print>
constexpr MatchSyntax Valued(std::string_view word, std::string_view value, std::string_view field,
                             MatchSyntax::Form form = MatchSyntax::kText) {
  return {word, value, field, form, ParseInto<Field, Parse>, [](const Rule& rule) {
            return rule.match.*Field ? std::optional(Print(*(rule.match.*Field))) : std::nullopt;
          }};
}

constexpr auto kPlainly = [](const auto& value) { return fmt::format("{}", value); };

StatusOr<uint64_t> ParseDscp(std::string_view word) { return ParseNumber(word, "dscp", 0, 63); }
StatusOr<uint8_t> ParseIcmpType(std::string_view word) {
  return ParseNumber<uint8_t>(word, "icmp-type");
}

constexpr std::array kSyntaxes = {
    MatchSyntax{
        "iif", "PORT", "iif", MatchSyntax::kText,
        [](std::string_view name, Rule& rule) { return CheckName(rule.iif = name, "the port"); },
        [](const Rule& rule) { return rule.iif.empty() ? std::nullopt : std::optional(rule.iif); }},
    MatchSyntax{"proto", "P", "protocol", MatchSyntax::kText,
                ParseInto<&Match::protocol, ParseProtocol>, PrintProtocol},
    Valued<&Match::from, ParsePrefix, kPlainly>("from", "PREFIX", "from"),
    Valued<&Match::to, ParsePrefix, kPlainly>("to", "PREFIX", "to"),
    Valued<&Match::sport, ParsePortRange, kPlainly>("sport", "A[-B]", "sport"),
    Valued<&Match::dport, ParsePortRange, kPlainly>("dport", "A[-B]", "dport"),
    Valued<&Match::dscp, ParseDscp, kPlainly>("dscp", "N", "dscp", MatchSyntax::kNumber),
    Valued<&Match::tcp_flags, ParseTcpFlags, kPlainly>("tcp-flags", "SET/MASK", "tcp_flags"),
    Valued<&Match::icmp_type, ParseIcmpType, kPlainly>("icmp-type", "N", "icmp_type",
                                                       MatchSyntax::kNumber),
    Valued<&Match::state, ParseStates, FormatStates>("state", "STATE,...", "state"),
    MatchSyntax{"fragment", "", "fragment", MatchSyntax::kFlag,
                [](std::string_view /*value*/, Rule& rule) {
                  rule.match.fragment = true;
                  return OkStatus();
                },
                [](const Rule& rule) {
                  return rule.match.fragment ? std::optional<std::string>("") : std::nullopt;
                }},
};

}  // namespace

std::span<const MatchSyntax> MatchSyntaxes() { return kSyntaxes; }

std::string MatchSynopsis() {
  constexpr size_t kEachLine = 6;
  std::string text;
  for (size_t i = 0; i < kSyntaxes.size(); ++i) {
    if (i != 0) text += i % kEachLine == 0 ? '\n' : ' ';
    const MatchSyntax& syntax = kSyntaxes[i];
    text += fmt::format("[{}{}{}]", syntax.word, syntax.value.empty() ? "" : " ", syntax.value);
  }
  return text;
}

Status CheckMatch(const Match& match) {
  if (match.from && match.to && match.from->is_v6() != match.to->is_v6()) {
    return Invalid("{} and {} are not of one family", *match.from, *match.to);
  }
  if (match.tcp_flags && match.protocol.value_or(protocol::kTcp) != protocol::kTcp) {
    return Invalid("tcp-flags goes only with proto tcp");
  }
  const uint8_t icmp = match.protocol.value_or(protocol::kIcmp);
  if (match.icmp_type && ((icmp != protocol::kIcmp && icmp != protocol::kIcmpv6) ||
                          match.tcp_flags || match.sport || match.dport)) {
    return Invalid("icmp-type goes only with proto icmp or icmpv6, and with no ports or tcp-flags");
  }
  return OkStatus();
}

StatusOr<uint8_t> ParseProtocol(std::string_view word) {
  const auto* const named = std::ranges::find(kProtocols, Lower(word), &NamedProtocol::name);
  if (named != kProtocols.end()) return named->number;
  if (auto number = ParseNumber<uint8_t>(word, ""); number.ok()) return number;
  return Invalid("{} is not a protocol; give a name such as tcp, udp or icmp, or 0 to 255",
                 Quote(word));
}

uint8_t ProtocolMeant(std::string_view word, uint8_t number, bool for_v6) {
  return for_v6 && Lower(word) == "icmp" ? protocol::kIcmpv6 : number;
}

bool HasStrayPorts(const Match& match) {
  return (match.sport || match.dport) && match.protocol && !HasPorts(*match.protocol);
}

std::string FormatProtocol(uint8_t number, bool for_v6) {
  if (for_v6 && number == protocol::kIcmp) return std::to_string(number);
  const auto* const named = std::ranges::find(kProtocols, number, &NamedProtocol::number);
  return named != kProtocols.end() ? std::string(named->name) : std::to_string(number);
}

StatusOr<PacketState> ParseState(std::string_view word) {
  const auto* const found = std::ranges::find(kStateNames, Lower(word));
  if (found == kStateNames.begin() || found == kStateNames.end())
    return Invalid("{} is not a state; give new, established, related or invalid", Quote(word));
  return static_cast<PacketState>(found - kStateNames.begin());
}

std::string_view ToString(PacketState state) { return kStateNames[static_cast<size_t>(state)]; }

StatusOr<PortRange> ParsePortRange(std::string_view word) {
  const size_t dash = word.find('-');
  PortRange range;
  ASSIGN_OR_RETURN(range.first, ParseNumber<uint16_t>(word.substr(0, dash), "a port"));
  ASSIGN_OR_RETURN(range.last, ParseNumber<uint16_t>(word.substr(dash + 1), "a port"));
  if (range.first > range.last) return Invalid("the port range {} runs backwards", Quote(word));
  return range;
}

std::string ToString(const PortRange& range) {
  return range.first == range.last ? std::to_string(range.first)
                                   : fmt::format("{}-{}", range.first, range.last);
}

StatusOr<uint8_t> ParseTcpFlagSet(std::string_view word) {
  const std::string lower = Lower(word);
  if (lower.empty() || lower == "none") return 0;
  if (lower == "all") return 0xff;
  const bool is_hex = lower.starts_with("0x");
  const char* const end = lower.data() + lower.size();
  uint8_t flags = 0;
  if (const auto read =
          std::from_chars(lower.data() + (is_hex ? 2 : 0), end, flags, is_hex ? 16 : 10);
      read.ec == std::errc() && read.ptr == end) {
    return flags;
  }

  flags = 0;
  for (const absl::string_view piece : absl::StrSplit(lower, absl::ByAnyChar(",|+"))) {
    const std::string_view name(piece.data(), piece.size());
    constexpr std::string_view kLetters = "fsrpauec";
    if (const auto* found = std::ranges::find(kTcpFlagNames, name); found != kTcpFlagNames.end()) {
      flags |= 1 << (found - kTcpFlagNames.begin());
    } else if (!name.empty() && name.find_first_not_of(kLetters) == std::string_view::npos) {
      for (const char letter : name) flags |= 1 << kLetters.find(letter);
    } else {
      return Invalid("{} is not a set of TCP flags; give names as in syn,ack or a number to 255",
                     Quote(word));
    }
  }
  return flags;
}

StatusOr<TcpFlags> ParseTcpFlags(std::string_view word) {
  const size_t slash = word.find('/');
  if (slash == std::string_view::npos) {
    return Invalid("tcp-flags takes SET/MASK, such as syn/syn,ack, not {}", Quote(word));
  }
  TcpFlags flags;
  ASSIGN_OR_RETURN(flags.set, ParseTcpFlagSet(word.substr(0, slash)));
  ASSIGN_OR_RETURN(flags.mask, ParseTcpFlagSet(word.substr(slash + 1)));
  if ((flags.set & ~flags.mask) != 0) {
    return Invalid("tcp-flags {} sets a flag that its mask leaves out", Quote(word));
  }
  return flags;
}

std::string ToString(const TcpFlags& flags) {
  return FormatTcpFlagSet(flags.set) + "/" + FormatTcpFlagSet(flags.mask);
}

}  // namespace roost
