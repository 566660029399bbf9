#include "lib/formats/rules/rule_syntax.h"

#include <absl/strings/str_split.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <set>

#include "lib/formats/routes/route_syntax.h"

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

constexpr std::array kVerdicts = {"accept"sv, "drop"sv, "reject"sv, "via"sv};
constexpr std::array kTcpFlagNames = {"fin"sv, "syn"sv, "rst"sv, "psh"sv,
                                      "ack"sv, "urg"sv, "ece"sv, "cwr"sv};
constexpr std::array kRuleWords = {"iif"sv,      "proto"sv,  "from"sv, "to"sv,        "sport"sv,
                                   "dport"sv,    "dscp"sv,   "drop"sv, "tcp-flags"sv, "icmp-type"sv,
                                   "fragment"sv, "accept"sv, "via"sv,  "reject"sv};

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

std::string FormatEndpoint(const IpAddress& address, uint16_t port) {
  return address.is_v6() ? fmt::format("[{}]:{}", address, port)
                         : fmt::format("{}:{}", address, port);
}

std::string FormatTcpFlagSet(uint8_t flags) {
  std::string text;
  for (size_t bit = 0; bit < kTcpFlagNames.size(); ++bit) {
    if ((flags >> bit & 1) != 0)
      text += fmt::format("{}{}", text.empty() ? "" : ",", kTcpFlagNames[bit]);
  }
  return text.empty() ? "none" : text;
}

Status ParseField(std::string_view word, std::string_view value, Rule& rule) {
  Match& match = rule.match;
  if (word == "iif") {
    RETURN_IF_ERROR(CheckName(value, "the port"));
    rule.iif = value;
  } else if (word == "proto") {
    ASSIGN_OR_RETURN(match.protocol, ParseProtocol(value));
  } else if (word == "from" || word == "to") {
    ASSIGN_OR_RETURN((word == "from" ? match.from : match.to), ParsePrefix(value));
  } else if (word == "sport" || word == "dport") {
    ASSIGN_OR_RETURN((word == "sport" ? match.sport : match.dport), ParsePortRange(value));
  } else if (word == "dscp") {
    ASSIGN_OR_RETURN(match.dscp, ParseNumber(value, "dscp", 0, 63));
  } else if (word == "tcp-flags") {
    ASSIGN_OR_RETURN(match.tcp_flags, ParseTcpFlags(value));
  } else {
    ASSIGN_OR_RETURN(match.icmp_type, ParseNumber<uint8_t>(value, "icmp-type"));
  }
  return OkStatus();
}

}  // namespace

StatusOr<uint8_t> ParseProtocol(std::string_view word) {
  const auto* const named = std::ranges::find(kProtocols, Lower(word), &NamedProtocol::name);
  if (named != kProtocols.end()) return named->number;
  if (auto number = ParseNumber<uint8_t>(word, ""); number.ok()) return number;
  return Invalid("{} is not a protocol; give a name such as tcp, udp or icmp, or 0 to 255",
                 Quote(word));
}

std::string FormatProtocol(uint8_t number) {
  const auto* const named = std::ranges::find(kProtocols, number, &NamedProtocol::number);
  return named != kProtocols.end() ? std::string(named->name) : std::to_string(number);
}

std::string_view ToString(Verdict verdict) { return kVerdicts[static_cast<size_t>(verdict)]; }

StatusOr<Verdict> ParseVerdict(std::string_view word) {
  const auto* const found = std::ranges::find(kVerdicts, Lower(word));
  if (found == kVerdicts.end()) {
    return Invalid("{} is not an action; give accept, drop, reject or via GW", Quote(word));
  }
  return static_cast<Verdict>(found - kVerdicts.begin());
}

StatusOr<Action> ParseAction(Words& words) {
  Action action;
  ASSIGN_OR_RETURN(const auto word, words.Expect("the action (accept, drop, reject or via GW)"));
  ASSIGN_OR_RETURN(action.verdict, ParseVerdict(word));
  if (action.verdict == Verdict::kVia) {
    ASSIGN_OR_RETURN(action.nexthop, ParseGateway(words));
  }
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
  if (tuple.is_v6() && Lower(name) == "icmp") tuple.protocol = protocol::kIcmpv6;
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

std::string ToString(const FlowTuple& tuple) {
  return fmt::format("{} {} {}", FormatProtocol(tuple.protocol),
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

StatusOr<Rule> ParseStoredRule(std::string_view text) {
  Words words(text);
  Rule rule;
  ASSIGN_OR_RETURN(const std::string_view priority, words.Expect("the priority"));
  ASSIGN_OR_RETURN(rule.priority, ParseNumber<uint32_t>(priority, "the priority"));

  std::set<std::string> seen;
  bool says_icmp = false;
  while (!words.done() && std::ranges::count(kVerdicts, Lower(words.Peek())) == 0) {
    const std::string word = Lower(words.Next());
    if (std::ranges::count(kRuleWords, word) == 0) {
      return Ungrammatical("unexpected word {}; did you mean '{}'?", Quote(word),
                           Nearest(word, kRuleWords));
    }
    if (!seen.insert(word).second) return Ungrammatical("'{}' is given twice", word);
    if (word == "fragment") {
      rule.match.fragment = true;
      continue;
    }
    if (words.done()) return Ungrammatical("'{}' needs a value", word);
    says_icmp |= word == "proto" && Lower(words.Peek()) == "icmp";
    RETURN_IF_ERROR(ParseField(word, words.Next(), rule));
  }
  ASSIGN_OR_RETURN(rule.action, ParseAction(words));

  Match& match = rule.match;
  if (says_icmp && !match.AppliesTo(false)) match.protocol = protocol::kIcmpv6;
  RETURN_IF_ERROR(CheckMatch(match));
  return rule;
}

StatusOr<Rule> ParseRule(std::string_view text) {
  ASSIGN_OR_RETURN(Rule rule, ParseStoredRule(text));
  const Match& match = rule.match;
  if ((match.sport || match.dport) && match.protocol && !HasPorts(*match.protocol)) {
    return Invalid("protocol {} has no ports", FormatProtocol(*match.protocol));
  }
  return rule;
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

std::string ToString(const Rule& rule) {
  const Match& match = rule.match;
  std::string text = std::to_string(rule.priority);
  const auto add = [&](std::string_view word, const auto& value) {
    if (value) text += fmt::format(" {} {}", word, *value);
  };
  if (!rule.iif.empty()) text += " iif " + rule.iif;
  if (match.protocol) text += " proto " + FormatProtocol(*match.protocol);
  add("from", match.from);
  add("to", match.to);
  add("sport", match.sport);
  add("dport", match.dport);
  add("dscp", match.dscp);
  add("tcp-flags", match.tcp_flags);
  add("icmp-type", match.icmp_type);
  return text + (match.fragment ? " fragment " : " ") + ToString(rule.action);
}

}  // namespace roost
