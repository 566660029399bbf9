// Why a packet goes where it does. Both handlers run the workers' own code, and move no counter.
#include <absl/strings/escaping.h>

#include "daemon/api/support.h"
#include "daemon/dataplane/outcome.h"
#include "lib/formats/rules/rule_syntax.h"

namespace roost::api {
namespace {

// A number that no rule's `iif` has.
constexpr InterfaceId kNoPort = kAnyInterface - 1;

struct Question {
  FlowTuple tuple;
  PacketTraits traits;
};

// By default a TCP packet opens its connection, and an ICMP one is an echo request.
StatusOr<Question> ReadQuestion(const Json& json, const Interfaces& interfaces) {
  JsonFields fields(json, {"protocol", "source", "source_port", "destination", "destination_port",
                           "iif", "dscp", "tcp_flags", "icmp_type", "fragment"});
  Question question = {TakeTuple(fields)};
  const FlowTuple& tuple = question.tuple;
  PacketTraits& traits = question.traits;
  traits.ingress =
      fields.Parsed("iif", [&](std::string_view name) { return interfaces.Find(name); })
          .value_or(kNoPort);
  traits.dscp = fields.Number("dscp", 0, 63).value_or(0);
  if (HasPorts(tuple.protocol)) traits.flags |= PacketTraits::kHasPorts;
  if (tuple.protocol == protocol::kTcp) {
    traits.flags |= PacketTraits::kHasTcpFlags;
    traits.detail = fields.Parsed("tcp_flags", ParseTcpFlagSet).value_or(2);
  } else if (tuple.protocol == (tuple.is_v6() ? protocol::kIcmpv6 : protocol::kIcmp)) {
    traits.flags |= PacketTraits::kHasIcmpType;
    traits.detail = fields.Number("icmp_type", 0, UINT8_MAX).value_or(tuple.is_v6() ? 128 : 8);
  }
  if (fields.Flag("fragment")) traits.flags |= PacketTraits::kFragment;
  RETURN_IF_ERROR(fields.status());
  RETURN_IF_ERROR(CheckTuple(tuple));
  return question;
}

template <typename Family>
Way WayFor(const Tables& tables, GroupId group, const FlowKey<Family>& key, bool is_fragment) {
  return WayOf(tables.next_hops, group, key.destination,
               [&] { return tables.next_hops.HashFlow(key, is_fragment); });
}

void ExplainPolicy(const Appliance& appliance, const Rulings& rulings, Json& answer) {
  const RuleSet& rules = appliance.rules.set();
  answer["action"] = ToString(rulings.decision(0).verdict);
  if (rulings.configured != 0 || rulings.learned != 0) {
    answer["flow"] = ToJson(appliance.groups.ActionOf(rulings.decision(0)));
    answer["flow"]["learned"] = rulings.learned != 0;
  }
  if (rulings.slot(0) != kNoRule) {
    answer["rule"] = rules.rule(rulings.slot(0)).priority;
    answer["matched"] = ToJson(appliance.rules.RuleOf(rules.rule(rulings.slot(0))));
  }
}

// Returns the reason for a drop, or fills in the rest of the way.
template <typename Family>
std::optional<Drop> Explain(const Appliance& appliance, Question question, Json& answer) {
  const Tables& tables = appliance.dataplane.tables;
  const Interfaces& interfaces = appliance.dataplane.interfaces;
  const FlowKey<Family> key = question.tuple.As<Family>();
  if (question.traits.ingress == kNoPort) {
    const FlowKey<Family> back = {key.destination, key.source};
    question.traits.ingress =
        WayFor(tables, tables.fibs[Family{}].Lookup(key.source), back, false).hop.interface;
  }
  answer["iif"] = interfaces[question.traits.ingress].name;
  const Screening screening =
      interfaces.Screen(key.source, key.destination, question.traits.ingress);
  if (screening.result == Screening::kDrop) return screening.reason;
  const bool is_local = screening.result == Screening::kLocal;
  if (is_local) answer["result"] = "local";
  if (is_local && Family::kIsV6 && question.traits.Has(PacketTraits::kHasIcmpType) &&
      IsNeighbourDiscovery(question.traits.detail)) {
    return std::nullopt;
  }

  const Rulings rulings =
      Decide<Family>(tables.flows[Family{}].Read(), *tables.rules, key, question.traits);
  ExplainPolicy(appliance, rulings, answer);
  const std::optional<Drop> drop = DropFor(rulings, 0);
  if (drop || is_local) return drop;

  GroupId group = rulings.decision(0).group;
  if (rulings.decision(0).verdict != Verdict::kVia) {
    const Rib<Family>& rib = appliance.routes.ribs[Family{}];
    group = rib.fib().Lookup(key.destination);
    if (const auto route = rib.Match(key.destination)) {
      answer["route"] = ToJson(appliance.routes.RouteOf(route->first, route->second));
    }
  }
  const Way way = WayFor(tables, group, key, question.traits.Has(PacketTraits::kFragment));
  if (way.drop) return way.drop;
  const Hop& hop = way.hop;
  answer["mtu"] = interfaces.link(hop.interface).Within(hop.mtu).mtu;
  answer["port"] = interfaces[hop.interface].name;
  for (const NextHop& path : appliance.groups.target(group).nexthops) {
    if (path.dev == interfaces[hop.interface].name &&
        path.via.value_or(key.destination) == hop.address)
      answer["nexthop"] = ToJson(path);
  }
  answer["neighbour"] = NeighbourJson(appliance, {hop.interface, hop.address});
  return way.silent ? std::optional(Drop::kNoNeighbour) : std::nullopt;
}

// The answer for one packet of a capture or one line of a trace.
template <typename Family>
Json Classify(const RuleSet& rules, const FlowKey<Family>& key, const PacketTraits& traits) {
  const Rulings rulings = Decide<Family>(nullptr, rules, key, traits);
  Json answer;
  answer["action"] = ToString(rulings.decision(0).verdict);
  answer["rule"] = rulings.slot(0) == kNoRule ? Json() : Json(rules.rule(rulings.slot(0)).priority);
  if (rulings.evasive != 0) answer["reason"] = ToString(Drop::kHiddenHeader);
  return answer;
}

Json ClassifyPacket(const RuleSet& rules, Bytes packet, InterfaceId ingress) {
  if (packet.empty()) return {{"action", "accept"}, {"rule", nullptr}, {"reason", "not_ip"}};
  return WithFamily(IsV6(packet), [&]<typename Family>(Family) -> Json {
    using Header = IpHeader<Family>;
    const auto& ip = HeaderAt<Header>(packet.data());
    if (packet.size() < sizeof(ip) || ip.version() != (Family::kIsV6 ? 6 : 4) ||
        ip.header_size() < sizeof(ip)) {
      return {{"action", "drop"}, {"rule", nullptr}, {"reason", ToString(Drop::kBadHeader)}};
    }
    // A capture may have cut the packet short, or have seen it before a device set its length.
    const bool has_length = ip.packet_size() >= ip.header_size();
    FlowKey<Family> key;
    PacketTraits traits = ParseTransport(
        has_length ? packet.first(std::min(packet.size(), ip.packet_size())) : packet, key);
    traits.ingress = ingress;
    return Classify(rules, key, traits);
  });
}

StatusOr<Json> ClassifyRecord(const RuleSet& rules, std::string_view line, InterfaceId ingress) {
  ASSIGN_OR_RETURN(const Json record, ParseJson(line));
  if (record.is_string()) {
    const auto& digits = record.get_ref<const std::string&>();
    if (digits.size() % 2 != 0 ||
        digits.find_first_not_of("0123456789abcdefABCDEF") != std::string::npos) {
      return Invalid("a packet is a string of hexadecimal digits");
    }
    const std::string bytes = absl::HexStringToBytes(digits);
    return ClassifyPacket(rules, {reinterpret_cast<const uint8_t*>(bytes.data()), bytes.size()},
                          ingress);
  }
  ASSIGN_OR_RETURN(const FlowTuple tuple, TupleFromJson(record));
  return WithFamily(tuple.is_v6(), [&](auto family) {
    return Classify(rules, tuple.As(family),
                    {.flags = PacketTraits::kHasPorts, .ingress = ingress});
  });
}

}  // namespace

Task<Status> PostExplain(Appliance& appliance, Exchange& exchange) {
  CO_ASSIGN_OR_RETURN(const Json json, co_await ReadJson(exchange));
  CO_ASSIGN_OR_RETURN(const Question question, ReadQuestion(json, appliance.dataplane.interfaces));
  Json answer;
  answer["result"] = "forward";
  for (const char* field : {"iif", "action", "flow", "rule", "matched", "route", "nexthop",
                            "neighbour", "port", "mtu", "drop"}) {
    answer[field] = nullptr;
  }
  const std::optional<Drop> drop = question.tuple.is_v6()
                                       ? Explain<Ipv6>(appliance, question, answer)
                                       : Explain<Ipv4>(appliance, question, answer);
  if (drop) {
    answer["result"] = "drop";
    answer["drop"] = ToString(*drop);
  }
  co_return co_await Reply(exchange, answer);
}

Task<Status> PostClassify(Appliance& appliance, Exchange& exchange) {
  constexpr uint32_t kMostRecords = 100'000;
  InterfaceId ingress = kNoPort;
  if (const std::string name = exchange.target().Get("iif"); !name.empty()) {
    CO_ASSIGN_OR_RETURN(ingress, appliance.dataplane.interfaces.Find(name));
  }
  std::string out;
  const auto take = [&](std::string_view line, uint32_t number) {
    if (number > kMostRecords)
      return Exhausted("a request has at most {} packets", WithCommas(kMostRecords));
    const StatusOr<Json> answer = ClassifyRecord(appliance.rules.set(), line, ingress);
    if (answer.ok()) out += Dump(*answer) + "\n";
    return AtLine(number, answer.status());
  };
  CO_RETURN_IF_ERROR(co_await exchange.ReadLines(take));
  co_await exchange.Respond(200, kLinesType, std::move(out));
  co_return OkStatus();
}

}  // namespace roost::api
