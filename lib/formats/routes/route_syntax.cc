#include "lib/formats/routes/route_syntax.h"

#include <algorithm>
#include <array>
#include <optional>
#include <set>

namespace roost {
namespace {

using namespace std::string_view_literals;

constexpr std::array kTypes = {"unicast"sv, "blackhole"sv, "unreachable"sv, "prohibit"sv};
constexpr std::array kKeywords = {"via"sv,    "dev"sv, "onlink"sv, "nexthop"sv, "weight"sv,
                                  "metric"sv, "tag"sv, "mtu"sv,    "balance"sv};

// What only listings hold.
constexpr std::array kForeignTypes = {"local"sv,   "broadcast"sv, "multicast"sv,
                                      "anycast"sv, "throw"sv,     "nat"sv};
constexpr std::array kRemarks = {"linkdown"sv, "dead"sv,    "inactive"sv,   "pervasive"sv,
                                 "notify"sv,   "offload"sv, "rt_offload"sv, "rt_offload_failed"sv,
                                 "trap"sv,     "rt_trap"sv};
constexpr std::array kRemarksWithValue = {
    "proto"sv,    "scope"sv,    "src"sv,        "pref"sv,    "expires"sv,
    "error"sv,    "nhid"sv,     "realm"sv,      "realms"sv,  "advmss"sv,
    "hoplimit"sv, "rtt"sv,      "rttvar"sv,     "window"sv,  "cwnd"sv,
    "initcwnd"sv, "initrwnd"sv, "ssthresh"sv,   "rto_min"sv, "features"sv,
    "quickack"sv, "congctl"sv,  "reordering"sv, "table"sv,   "flows"sv};
constexpr std::array kUnsupported = {"from"sv, "tos"sv, "dsfield"sv, "encap"sv};

bool Among(std::span<const std::string_view> words, std::string_view word) {
  return std::ranges::find(words, word) != words.end();
}

// What Linux gives each link by itself. Roost lists an operator's route of that shape with its tag.
bool LooksLikeLinuxsOwn(const Route& route) {
  if (route.target.nexthops.size() != 1 || route.target.nexthops[0].via) return false;
  const IpAddress& address = route.prefix.address;
  return route.target.nexthops[0].dev == "lo" ||
         (address.is_v6() && (address.IsLinkLocal() || address.IsMulticast()));
}

class RouteParser {
 public:
  RouteParser(std::string_view text, bool listed) : words_(text), listed_(listed) {}

  StatusOr<ListedRoute> Parse() {
    if (listed_ && Among(kForeignTypes, words_.Peek())) return ListedRoute{{}, true};
    if (Among(kTypes, words_.Peek())) route_.target.type = *ParseRouteType(words_.Next());
    ASSIGN_OR_RETURN(const std::string_view prefix, words_.Expect("the prefix"));
    if (prefix != "default") {
      ASSIGN_OR_RETURN(route_.prefix, ParsePrefix(prefix));
    }
    while (!words_.done()) RETURN_IF_ERROR(ParseAttribute(words_.Next()));
    if (prefix == "default" && looks_v6_) route_.prefix = {Address<Ipv6>{}, 0};

    if (listed_) {
      if (route_.target.type != RouteType::kUnicast) DropLoopback();
      foreign_ |= route_.tag == kConnectedTag || (route_.tag.empty() && LooksLikeLinuxsOwn(route_));
    }
    if (foreign_) return ListedRoute{{}, true};
    if (!unsupported_.empty()) {
      return Invalid("Roost has no routes with {}; remove the line", Quote(unsupported_));
    }
    if (!route_.target.nexthops.empty()) RETURN_IF_ERROR(CheckTarget(route_.target));
    return ListedRoute{std::move(route_)};
  }

 private:
  NextHop& Hop() {
    if (route_.target.nexthops.empty()) route_.target.nexthops.emplace_back();
    return route_.target.nexthops.back();
  }

  Status ParseAttribute(std::string_view word) {
    if (word == "nexthop") {
      if (!multipath_ && !route_.target.nexthops.empty()) {
        return Invalid("write 'nexthop' before the first path too");
      }
      multipath_ = true;
      route_.target.nexthops.emplace_back();
      std::erase_if(seen_, [](auto seen) {
        return seen != "metric" && seen != "tag" && seen != "mtu" && seen != "balance";
      });
      return OkStatus();
    }
    if (!Among(kKeywords, word)) return ParseRemark(word);
    if (!seen_.insert(word).second) {
      return Ungrammatical("{} is given twice; several paths each start with 'nexthop'",
                           Quote(word));
    }
    if (word == "onlink") {
      Hop().onlink = true;
      return OkStatus();
    }

    const bool names_family = word == "via" && (words_.Accept("inet6") || words_.Accept("inet"));
    if (word == "mtu") words_.Accept("lock");  // Roost never learns another.
    if (words_.done()) return Ungrammatical("{} needs a value", Quote(word));
    const std::string_view value = words_.Next();
    if (word == "via") {
      ASSIGN_OR_RETURN(const IpAddress gateway, ParseAddress(value));
      Hop().via = gateway;
      looks_v6_ |= gateway.is_v6() && !names_family;
    } else if (word == "dev") {
      Hop().dev = value;
    } else if (word == "weight") {
      ASSIGN_OR_RETURN(Hop().weight, ParseNumber(value, "the weight", 0, kMostWeight));
    } else if (word == "balance") {
      ASSIGN_OR_RETURN(route_.target.balance, ParseBalance(value));
    } else if (word == "mtu") {
      if (value == "0") return OkStatus();  // None, as in iproute2.
      ASSIGN_OR_RETURN(route_.target.mtu,
                       ParseNumber(value, "the MTU", kLeastRouteMtu, UINT16_MAX));
    } else if (word == "metric") {
      ASSIGN_OR_RETURN(route_.metric, ParseNumber<uint32_t>(value, "the metric"));
    } else {
      RETURN_IF_ERROR(CheckName(value, "the tag"));
      route_.tag = value;
    }
    return OkStatus();
  }

  Status ParseRemark(std::string_view word) {
    if (listed_ && Among(kRemarks, word)) return OkStatus();
    if (listed_ && Among(kRemarksWithValue, word)) {
      words_.Accept("lock");
      if (words_.done()) return Ungrammatical("{} needs a value", Quote(word));
      const std::string_view value = words_.Next();
      foreign_ |= word == "table" && value != "main" && value != "254";
      looks_v6_ |= word == "pref";
      return OkStatus();
    }
    // The line may yet turn out to be another table's.
    if (listed_ && unsupported_.empty() && Among(kUnsupported, word)) unsupported_ = word;
    if (!unsupported_.empty()) return OkStatus();
    return Ungrammatical("unexpected word {}; {}", Quote(word), Hint(word, kKeywords));
  }

  // Linux lists IPv6 routes that drop as leaving through the loopback device, and keeps their MTU.
  void DropLoopback() {
    route_.target.mtu = 0;
    std::erase_if(route_.target.nexthops,
                  [](const NextHop& hop) { return !hop.via && hop.dev == "lo"; });
  }

  Words words_;
  bool listed_;
  Route route_;
  std::set<std::string_view> seen_;
  std::string_view unsupported_;
  bool multipath_ = false;
  bool looks_v6_ = false;
  bool foreign_ = false;
};

std::string FormatPrefix(const Route& route) {
  const IpPrefix& prefix = route.prefix;
  // Only a gateway tells a reader that "default" is IPv6.
  const bool has_gateway = std::ranges::any_of(
      route.target.nexthops, [](const NextHop& hop) { return hop.via.has_value(); });
  if (prefix.length == 0 && (!prefix.is_v6() || has_gateway)) return "default";
  return prefix.length == prefix.address.bits() ? ToString(prefix.address) : ToString(prefix);
}

}  // namespace

std::string_view ToString(Balance balance) {
  return balance == Balance::kHash ? "hash" : "two-choice";
}

StatusOr<Balance> ParseBalance(std::string_view word) {
  for (const Balance balance : {Balance::kHash, Balance::kTwoChoice}) {
    if (word == ToString(balance)) return balance;
  }
  return Invalid("'balance' is hash or two-choice, and not {}", Quote(word));
}

std::string_view ToString(RouteType type) { return kTypes[static_cast<size_t>(type)]; }

StatusOr<RouteType> ParseRouteType(std::string_view word) {
  if (!Among(kTypes, word)) {
    return Invalid("{} is not one of the route types {}", Quote(word), fmt::join(kTypes, ", "));
  }
  return static_cast<RouteType>(std::ranges::find(kTypes, word) - kTypes.begin());
}

StatusOr<Route> ParseRoute(std::string_view text) {
  ASSIGN_OR_RETURN(ListedRoute listed, RouteParser(text, false).Parse());
  return std::move(listed.route);
}

StatusOr<ListedRoute> ParseListedRoute(std::string_view text) {
  return RouteParser(text, true).Parse();
}

bool StartsRoute(std::string_view word) {
  return word == "default" || Among(kTypes, word) || Among(kForeignTypes, word);
}

bool ContinuesRoute(std::string_view word) {
  return Among(kKeywords, word) || Among(kRemarksWithValue, word) || Among(kUnsupported, word);
}

StatusOr<NextHop> ParseGateway(Words& words) {
  NextHop hop;
  words.Accept("inet6");
  ASSIGN_OR_RETURN(const std::string_view gateway, words.Expect("the gateway"));
  ASSIGN_OR_RETURN(hop.via, ParseAddress(gateway));
  if (words.Accept("dev")) {
    ASSIGN_OR_RETURN(hop.dev, words.Expect("the port after 'dev'"));
    RETURN_IF_ERROR(CheckName(hop.dev, "the port"));
  }
  hop.onlink = words.Accept("onlink");
  return hop;
}

Status CheckTarget(const Target& target) {
  if (target.type != RouteType::kUnicast) {
    if (target.mtu != 0) return Invalid("a route of type {} has no MTU", ToString(target.type));
    if (target.balance != Balance::kHash)
      return Invalid("a route of type {} has no paths to balance", target.type);
    return target.nexthops.empty()
               ? OkStatus()
               : Invalid("a route of type {} has no next hop", ToString(target.type));
  }
  if (target.nexthops.empty())
    return Invalid("the route has no next hop; give 'via GW' or 'dev PORT'");
  if (target.nexthops.size() > kMostPaths) {
    return Exhausted("a route has at most {} paths", kMostPaths);
  }
  for (const NextHop& hop : target.nexthops) {
    if (!hop.via && hop.dev.empty()) return Invalid("a path needs 'via GW' or 'dev PORT'");
    if (hop.via && !hop.via->IsUnicast()) return Invalid("{} cannot be a gateway", *hop.via);
    if (hop.onlink && hop.dev.empty()) return Invalid("'onlink' needs 'dev PORT'");
    if (hop.weight == 0 && target.balance == Balance::kHash)
      return Invalid("the weight is from 1 to {}; 0 drains a path only with 'balance two-choice'",
                     kMostWeight);
  }
  if (std::ranges::all_of(target.nexthops, [](const NextHop& hop) { return hop.weight == 0; }))
    return Invalid("every path has the weight 0; new flows need one");
  return OkStatus();
}

std::string FormatNextHop(const NextHop& hop, bool for_v6) {
  std::string text;
  if (hop.via)
    text = fmt::format("via {}{}", hop.via->is_v6() && !for_v6 ? "inet6 " : "", *hop.via);
  if (!hop.dev.empty()) text += (text.empty() ? "dev " : " dev ") + hop.dev;
  return hop.onlink ? text + " onlink" : text;
}

std::string FormatTarget(const Target& target) {
  std::string text = target.nexthops.empty() ? std::string(ToString(target.type)) : "";
  for (const NextHop& hop : target.nexthops) {
    text += fmt::format("{}nexthop {} weight {}", text.empty() ? "" : " ", FormatNextHop(hop, true),
                        hop.weight);
  }
  if (target.balance != Balance::kHash) text += fmt::format(" balance {}", target.balance);
  return target.mtu == 0 ? text : fmt::format("{} mtu {}", text, target.mtu);
}

StatusOr<Target> ParseTarget(std::string_view text) {
  if (Among(kTypes, text)) return Target{*ParseRouteType(text)};
  ASSIGN_OR_RETURN(Route route, ParseRoute(fmt::format("default {}", text)));
  return std::move(route.target);
}

std::string FormatRoute(const Route& route, std::string_view remark,
                        std::span<const uint64_t> flows) {
  const auto& [type, hops, mtu, balance] = route.target;
  const auto flows_of = [&](size_t i) {
    return i < flows.size() ? fmt::format(" flows {}", flows[i]) : "";
  };
  const bool is_v6 = route.prefix.is_v6();
  std::string text = type == RouteType::kUnicast ? "" : std::string(ToString(type)) + " ";
  text += FormatPrefix(route);
  if (hops.size() == 1) text += " " + FormatNextHop(hops[0], is_v6) + flows_of(0);
  if (route.metric != 0) text += fmt::format(" metric {}", route.metric);
  if (mtu != 0) text += fmt::format(" mtu {}", mtu);
  if (balance != Balance::kHash) text += fmt::format(" balance {}", balance);
  if (!route.tag.empty() && (route.tag != kDefaultTag || LooksLikeLinuxsOwn(route)))
    text += " tag " + route.tag;
  if (!remark.empty()) text += fmt::format(" {}", remark);
  for (size_t i = 0; hops.size() > 1 && i < hops.size(); ++i) {
    text += fmt::format("\n\tnexthop {} weight {}{}", FormatNextHop(hops[i], is_v6), hops[i].weight,
                        flows_of(i));
  }
  return text;
}

}  // namespace roost
