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

std::string FormatTcpFlagSet(uint8_t flags) {
  std::string text;
  for (size_t bit = 0; bit < kTcpFlagNames.size(); ++bit) {
    if ((flags >> bit & 1) != 0)
      text += fmt::format("{}{}", text.empty() ? "" : ",", kTcpFlagNames[bit]);
  }
  return text.empty() ? "none" : text;
}

template <typename Take>
Status ForEachItem(std::string_view list, const Take& take) {
  if (static_cast<size_t>(std::ranges::count(list, ',')) >= kLongestList)
    return Exhausted("a list has at most {} items; a set holds more addresses", kLongestList);
  for (const absl::string_view item : absl::StrSplit(std::string(list), ',')) {
    if (item.empty() && !list.empty())
      return Invalid("the list {} has an empty item; write it without spaces", Quote(list));
    RETURN_IF_ERROR(take(std::string_view(item.data(), item.size())));
  }
  return OkStatus();
}

template <typename Items, typename Print>
std::string JoinItems(const Items& items, const Print& print) {
  std::string text;
  for (const auto& item : items) text += fmt::format("{}{}", text.empty() ? "" : ",", print(item));
  return text;
}

PortRange Only(uint16_t number) { return {number, number}; }

Status ParsePorts(std::string_view list, const Rule& /*rule*/, Clause& clause) {
  return ForEachItem(list, [&](std::string_view name) {
    return CheckName(clause.ports.emplace_back(name), "the port");
  });
}

std::string PrintPorts(const Clause& clause, const Rule& /*rule*/) {
  return JoinItems(clause.ports, std::identity());
}

Status ParseProtocols(std::string_view list, const Rule& rule, Clause& clause) {
  return ForEachItem(list, [&](std::string_view word) {
    ASSIGN_OR_RETURN(const uint8_t number, ParseProtocol(word));
    clause.numbers.push_back(Only(ProtocolMeant(word, number, !rule.AppliesTo(false))));
    return OkStatus();
  });
}

// A number is taken as written, with whatever else the rule says.
std::string PrintProtocols(const Clause& clause, const Rule& rule) {
  return JoinItems(clause.numbers, [&](PortRange number) {
    return ViolatesPortPrerequisite(rule) && !clause.negated
               ? std::to_string(number.first)
               : FormatProtocol(number.first, !rule.AppliesTo(false));
  });
}

Status ParseAddresses(std::string_view list, const Rule& /*rule*/, Clause& clause) {
  return ForEachItem(list, [&](std::string_view item) {
    const bool is_self = Lower(item) == "self";
    if (!is_self && !item.starts_with('@')) {
      ASSIGN_OR_RETURN(clause.prefixes.emplace_back(), ParsePrefix(item));
      return OkStatus();
    }
    if (item != list)
      return Invalid("{} cannot be in a list; give it a rule of its own", Quote(item));
    if (!is_self) return CheckName(clause.set = item.substr(1), "the set");
    clause.self = true;
    return clause.field == Field::kTo
               ? OkStatus()
               : Invalid("'self' goes only with 'to': the appliance's own packets pass no rules");
  });
}

std::string PrintAddresses(const Clause& clause, const Rule& /*rule*/) {
  if (clause.self) return "self";
  return !clause.set.empty() ? "@" + clause.set : JoinItems(clause.prefixes, std::identity());
}

StatusOr<PortRange> ParseRange(std::string_view word, std::string_view what, uint16_t most) {
  const size_t dash = word.find('-');
  PortRange range;
  ASSIGN_OR_RETURN(range.first, ParseNumber(word.substr(0, dash), what, 0, most));
  ASSIGN_OR_RETURN(range.last, ParseNumber(word.substr(dash + 1), what, 0, most));
  if (range.first > range.last)
    return Invalid("the {} range {} runs backwards", what == "a port" ? "port" : what, Quote(word));
  return range;
}

template <uint16_t Most>
Status ParseNumbers(std::string_view list, const Rule& /*rule*/, Clause& clause) {
  const bool of_ports = clause.field == Field::kSport || clause.field == Field::kDport;
  return ForEachItem(list, [&](std::string_view item) {
    ASSIGN_OR_RETURN(clause.numbers.emplace_back(),
                     ParseRange(item, of_ports ? "a port" : SyntaxOf(clause.field).word, Most));
    return OkStatus();
  });
}

std::string PrintNumbers(const Clause& clause, const Rule& /*rule*/) {
  return JoinItems(clause.numbers, std::identity());
}

Status ParseStates(std::string_view list, const Rule& /*rule*/, Clause& clause) {
  return ForEachItem(list, [&](std::string_view item) {
    ASSIGN_OR_RETURN(const PacketState state, ParseState(item));
    clause.numbers.push_back(Only(static_cast<uint16_t>(state)));
    return OkStatus();
  });
}

std::string PrintStates(const Clause& clause, const Rule& /*rule*/) {
  return JoinItems(clause.numbers, [](PortRange state) { return kStateNames[state.first]; });
}

Status ParseFlag(std::string_view /*value*/, const Rule& /*rule*/, Clause& clause) {
  clause.numbers = {Only(1)};
  return OkStatus();
}

std::string PrintFlag(const Clause& /*clause*/, const Rule& /*rule*/) { return ""; }

constexpr auto kSyntaxes = std::to_array<MatchSyntax>({
    {"iif", "PORT,...", "iif", MatchSyntax::kText, ParsePorts, PrintPorts},
    {"oif", "PORT,...", "oif", MatchSyntax::kText, ParsePorts, PrintPorts},
    {"proto", "P,...", "protocol", MatchSyntax::kText, ParseProtocols, PrintProtocols},
    {"from", "PREFIX,...|@SET", "from", MatchSyntax::kText, ParseAddresses, PrintAddresses},
    {"to", "PREFIX,...|@SET|self", "to", MatchSyntax::kText, ParseAddresses, PrintAddresses},
    {"sport", "A[-B],...", "sport", MatchSyntax::kText, ParseNumbers<UINT16_MAX>, PrintNumbers},
    {"dport", "A[-B],...", "dport", MatchSyntax::kText, ParseNumbers<UINT16_MAX>, PrintNumbers},
    {"dscp", "N,...", "dscp", MatchSyntax::kNumber, ParseNumbers<63>, PrintNumbers},
    {"tcp-flags", "SET/MASK", "tcp_flags", MatchSyntax::kText,
     [](std::string_view value, const Rule& /*rule*/, Clause& clause) {
       ASSIGN_OR_RETURN(clause.flags, ParseTcpFlags(value));
       return OkStatus();
     },
     [](const Clause& clause, const Rule& /*rule*/) {
       return ToString(clause.flags.value_or(TcpFlags()));
     }},
    {"icmp-type", "N,...", "icmp_type", MatchSyntax::kNumber, ParseNumbers<UINT8_MAX>,
     PrintNumbers},
    {"icmp-code", "N,...", "icmp_code", MatchSyntax::kNumber, ParseNumbers<UINT8_MAX>,
     PrintNumbers},
    {"length", "A[-B]", "length", MatchSyntax::kText, ParseNumbers<UINT16_MAX>, PrintNumbers},
    {"ttl", "A[-B]", "ttl", MatchSyntax::kText, ParseNumbers<UINT8_MAX>, PrintNumbers},
    {"state", "STATE,...", "state", MatchSyntax::kText, ParseStates, PrintStates},
    {"fragment", "", "fragment", MatchSyntax::kFlag, ParseFlag, PrintFlag},
    {"local", "", "local", MatchSyntax::kFlag, ParseFlag, PrintFlag},
});
static_assert(kSyntaxes.size() == static_cast<size_t>(Field::kLocal) + 1);

// Null unless the rule has that match without `not`.
const Clause* Affirmed(const std::vector<Clause>& clauses, Field field) {
  const auto found = std::ranges::find(clauses, field, &Clause::field);
  return found != clauses.end() && !found->negated ? &*found : nullptr;
}

}  // namespace

std::span<const MatchSyntax> MatchSyntaxes() { return kSyntaxes; }

std::string MatchSynopsis() {
  constexpr size_t kEachLine = 4;
  std::string text;
  for (size_t i = 0; i < kSyntaxes.size(); ++i) {
    if (i != 0) text += i % kEachLine == 0 ? '\n' : ' ';
    const MatchSyntax& syntax = kSyntaxes[i];
    text += fmt::format("[{}{}{}]", syntax.word, syntax.value.empty() ? "" : " ", syntax.value);
  }
  return text;
}

Status AddMatches(std::vector<StatedMatch> stated, bool as_json, Wording wording, Rule& rule) {
  // What "icmp" means depends on the addresses.
  std::ranges::sort(stated, {}, [](const StatedMatch& one) {
    return std::tuple(one.syntax == &SyntaxOf(Field::kProtocol), one.syntax, one.negated);
  });
  for (size_t i = 0; i < stated.size(); ++i) {
    const auto& [syntax, negated, value, or_absent] = stated[i];
    if (i != 0 && stated[i - 1].syntax == syntax && stated[i - 1].negated == negated)
      return Ungrammatical("'{}{}' is given twice", negated ? "not " : "", syntax->word);
    Clause clause = {static_cast<Field>(syntax - kSyntaxes.data()), negated};
    clause.or_absent = or_absent;
    const Status status = syntax->parse(value, rule, clause);
    RETURN_IF_ERROR(as_json ? At(syntax->field, status) : status);
    for (IpPrefix& prefix : clause.prefixes)
      prefix = wording == Wording::kNew ? Unmapped(prefix) : prefix;
    rule.Add(std::move(clause));
  }
  return CheckMatches(rule);
}

Status CheckMatches(const Rule& rule) {
  if (rule.clauses.empty() && (rule.AppliesTo(false) || rule.AppliesTo(true))) return OkStatus();
  const std::vector<Clause> all = rule.AllClauses();
  if (!rule.AppliesTo(false) && !rule.AppliesTo(true)) {
    std::vector<std::string> lists;
    for (const Clause& clause : all) {
      if (!clause.prefixes.empty()) lists.push_back(PrintAddresses(clause, rule));
    }
    return Invalid("{} are not of one family", fmt::join(lists, " and "));
  }
  const auto has = [&](Field field) {
    return std::ranges::any_of(
        all, [&](const Clause& one) { return one.field == field && !one.or_absent; });
  };
  const auto allows = [&](uint8_t number) {
    const Clause* const listed = Affirmed(all, Field::kProtocol);
    return listed == nullptr || std::ranges::count(listed->numbers, Only(number)) != 0;
  };
  if (has(Field::kTcpFlags) && !allows(protocol::kTcp))
    return Invalid("tcp-flags goes only with proto tcp");
  if ((has(Field::kIcmpType) || has(Field::kIcmpCode)) &&
      (!(allows(protocol::kIcmp) || allows(protocol::kIcmpv6)) || has(Field::kTcpFlags) ||
       has(Field::kSport) || has(Field::kDport))) {
    return Invalid("{} goes only with proto icmp or icmpv6, and with no ports or tcp-flags",
                   has(Field::kIcmpType) ? "icmp-type" : "icmp-code");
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

bool ViolatesPortPrerequisite(const Rule& rule) {
  const Match& match = rule.match;
  return match.protocol && !HasPorts(*match.protocol) &&
         (match.sport || match.dport || std::ranges::any_of(rule.clauses, [](const Clause& clause) {
            return !clause.or_absent &&
                   (clause.field == Field::kSport || clause.field == Field::kDport);
          }));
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
  return ParseRange(word, "a port", UINT16_MAX);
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
