// Why a packet goes where it does. It runs the workers' own code, and changes nothing.
#include "daemon/api/dry_packet.h"
#include "daemon/api/support.h"
#include "lib/formats/rules/rule_syntax.h"

namespace roost::api {
namespace {

struct Question {
  FlowTuple tuple;
  PacketTraits traits;
  PacketFacts facts;
  bool has_flags = false;
  std::optional<uint16_t> icmp_id;
  std::optional<PacketState> state;
};

// By default a TCP packet opens its connection, and an ICMP one is an echo request.
StatusOr<Question> ReadQuestion(const Json& json, const Interfaces& interfaces) {
  JsonFields fields(json, {"protocol", "source", "source_port", "destination", "destination_port",
                           "iif", "dscp", "tcp_flags", "icmp_type", "icmp_code", "icmp_id",
                           "length", "ttl", "state", "fragment"});
  Question question = {TakeTuple(fields)};
  const FlowTuple& tuple = question.tuple;
  PacketTraits& traits = question.traits;
  traits.ingress =
      fields.Parsed("iif", [&](std::string_view name) { return interfaces.FindRouted(name); })
          .value_or(kNoPort);
  traits.dscp = fields.Number("dscp", 0, 63).value_or(0);
  if (HasPorts(tuple.protocol)) traits.flags |= PacketTraits::kHasPorts;
  if (tuple.protocol == protocol::kTcp) {
    traits.flags |= PacketTraits::kHasTcpFlags;
    traits.detail = fields.Parsed("tcp_flags", ParseTcpFlagSet).value_or(tcp_flag::kSyn);
    question.has_flags = fields.Find("tcp_flags") != nullptr;
  } else if (tuple.protocol == (tuple.is_v6() ? protocol::kIcmpv6 : protocol::kIcmp)) {
    traits.flags |= PacketTraits::kHasIcmpType;
    traits.detail = fields.Number("icmp_type", 0, UINT8_MAX).value_or(tuple.is_v6() ? 128 : 8);
    question.facts.icmp_code = fields.Number("icmp_code", 0, UINT8_MAX).value_or(0);
    question.icmp_id = fields.Number("icmp_id", 0, UINT16_MAX);
  }
  question.facts.length = fields.Number("length", 0, UINT16_MAX).value_or(tuple.is_v6() ? 80 : 60);
  question.facts.hop_limit = fields.Number("ttl", 0, UINT8_MAX).value_or(64);
  question.state = fields.Parsed("state", ParseState);
  if (fields.Flag("fragment")) traits.flags |= PacketTraits::kFragment;
  RETURN_IF_ERROR(fields.status());
  RETURN_IF_ERROR(CheckTuple(tuple));
  return question;
}

// Asked with no identifier, an ICMP query takes that of any connection that it could belong to.
template <typename Family>
Task<> GuessIdentifier(Appliance& appliance, Question& question) {
  const std::shared_ptr<track::Tables> tables = appliance.connections.tables();
  if (!tables || question.icmp_id || !question.traits.Has(PacketTraits::kHasIcmpType)) co_return;
  const track::ConnectionTable<Family>& table = tables->connections[Family{}];
  const FlowKey<Family> wanted =
      track::SightQuery(question.tuple.As<Family>(),
                        {question.traits.detail, question.facts.icmp_code.value_or(0)})
          .key;
  const track::Moment moment = appliance.dataplane.tables.Now();
  for (uint32_t number = 1; number < table.end() && !question.icmp_id; ++number) {
    FlowKey<Family> key = table.record(number).key;
    const uint16_t identifier = std::exchange(key.source_port, 0);
    if (key == wanted && table.Read(number, moment)) question.icmp_id = identifier;
    co_await appliance.loop.Step();
  }
}

// A TCP packet whose flags are not given is the next that its connection expects.
uint8_t FlagsExpected(track::Progress progress, uint8_t side) {
  if (progress.phase != track::Phase::kSynSent) return tcp_flag::kAck;
  return side == progress.opener ? tcp_flag::kSyn : tcp_flag::kSyn | tcp_flag::kAck;
}

// Sets the packet's state, and returns whether it could open a connection.
template <typename Family>
bool ExplainState(const Appliance& appliance, Question& question, Json& answer) {
  if (!appliance.connections.tables()) return false;
  const auto& table = appliance.connections.tables()->connections[Family{}];
  const track::Moment moment = appliance.dataplane.tables.Now();
  const FlowKey<Family> key = question.tuple.As<Family>();
  PacketTraits& traits = question.traits;
  const auto sight = [&] {
    if (!traits.Has(PacketTraits::kHasIcmpType)) return track::Sight({}, key, traits);
    return track::SightQuery(key, {traits.detail, question.facts.icmp_code.value_or(0), 0,
                                   uint32_t{question.icmp_id.value_or(0)} << 16});
  };
  if (const auto connection = table.Read(table.Find(sight().key), moment)) {
    answer["connection"] = ConnectionJson(*connection, moment);
    if (key.protocol == protocol::kTcp && !question.has_flags)
      traits.detail = FlagsExpected(connection->progress, sight().side);
  }
  if (!appliance.rules.set().tracks()) return false;
  const track::Finding finding = table.Peek(sight(), moment);
  traits.state = question.state.value_or(finding.state);
  answer["state"] = ToString(traits.state);
  return finding.opens && traits.state == PacketState::kNew;
}

void ExplainPolicy(const Appliance& appliance, const Rulings& rulings, Json& answer) {
  const RuleSet& rules = appliance.rules.set();
  answer["action"] = rulings.limited != 0 ? "limit" : ToString(rulings.decision(0).verdict);
  if (rulings.configured != 0 || rulings.learned != 0) {
    answer["flow"] = ToJson(appliance.groups.ActionOf(rulings.decision(0)));
    answer["flow"]["learned"] = rulings.learned != 0;
  }
  if (rulings.slot(0) != kNoRule) {
    answer["rule"] = rules.rule(rulings.slot(0)).priority;
    answer["matched"] = ToJson(appliance.rules.RuleOf(rules.rule(rulings.slot(0))));
  }
}

template <typename Family>
void ExplainFragments(const Appliance& appliance, const Question& question, Json& answer) {
  const Tables& tables = appliance.dataplane.tables;
  const FlowKey<Family> key = question.tuple.As<Family>();
  const RuleSlot slot =
      RuleThatSteersFragments(*tables.rules, key, question.traits, question.facts);
  answer["steered_by"] =
      slot == kNoRule ? Json() : ToJson(appliance.rules.RuleOf(tables.rules->rule(slot)));
  if (answer["flow"].is_null()) return;
  // The ruling is that for the fragments, and not the flow's own. No learned flow speaks for one.
  const Decision own = FlowValue(tables.flows[Family{}].Read()->Find(key)).decision();
  answer["flow"] = ToJson(appliance.groups.ActionOf(own));
  answer["flow"]["learned"] = false;
}

// Returns the reason for a drop, or fills in the rest of the way.
template <typename Family>
std::optional<Drop> Explain(const Appliance& appliance, Question question, Json& answer) {
  const Tables& tables = appliance.dataplane.tables;
  const Interfaces& interfaces = appliance.dataplane.interfaces;
  const FlowKey<Family> key = question.tuple.As<Family>();
  if (question.traits.ingress == kNoPort)
    question.traits.ingress = WayBack(tables, key).hop.interface;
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

  GroupId specific = kNoRoute;
  const GroupId by_default = tables.fibs[Family{}].LookupSpecific({&key.source, 1}, &specific);
  if (!PassesSourceCheck(tables.next_hops, interfaces[question.traits.ingress], key.source,
                         specific, by_default))
    return Drop::kRpf;

  const bool could_open = ExplainState<Family>(appliance, question, answer);
  question.facts = WithWay(appliance.dataplane, key, question.traits, question.facts);
  const Rulings rulings = Decide<Family>(tables.flows[Family{}].Read(), *tables.rules, key,
                                         question.traits, question.facts);
  ExplainPolicy(appliance, rulings, answer);
  answer["opens"] = could_open && rulings.Opens(0, *tables.rules);
  const std::optional<Drop> drop = DropFor(rulings, 0);
  if (drop || is_local) return drop;
  if (rulings.led != 0) ExplainFragments<Family>(appliance, question, answer);

  GroupId group = rulings.decision(0).group;
  if (rulings.decision(0).verdict != Verdict::kVia) {
    const Rib<Family>& rib = appliance.routes.ribs[Family{}];
    group = rib.fib().Lookup(key.destination);
    if (const auto route = rib.Match(key.destination)) {
      answer["route"] = ToJson(appliance.routes.RouteOf(route->first, route->second));
      AddFlowsOnPaths(appliance.pins, appliance.groups.target(route->second), answer["route"]);
    }
  }
  const Way way = WayFor(tables, group, key, question.traits.Has(PacketTraits::kFragment));
  if (way.drop) return way.drop;
  if (question.facts.hop_limit <= 1) return Drop::kTtlExpired;
  const Hop& hop = way.hop;
  if (way.pinned) answer["pinned"] = *way.pinned;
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

}  // namespace

Task<Status> PostExplain(Appliance& appliance, Exchange& exchange) {
  CO_ASSIGN_OR_RETURN(const Json json, co_await ReadJson(exchange));
  CO_ASSIGN_OR_RETURN(Question question, ReadQuestion(json, appliance.dataplane.interfaces));
  Task<> guess = question.tuple.is_v6() ? GuessIdentifier<Ipv6>(appliance, question)
                                        : GuessIdentifier<Ipv4>(appliance, question);
  co_await guess;
  Json answer;
  answer["result"] = "forward";
  for (const char* field : {"iif", "action", "flow", "rule", "matched", "route", "nexthop",
                            "neighbour", "port", "mtu", "drop", "connection", "state"}) {
    answer[field] = nullptr;
  }
  answer["opens"] = false;
  std::optional<Drop> drop = question.tuple.is_v6() ? Explain<Ipv6>(appliance, question, answer)
                                                    : Explain<Ipv4>(appliance, question, answer);
  if (drop != Drop::kNoNeighbour && drop) answer["opens"] = false;
  if (answer["opens"] == true && WithFamily(question.tuple.is_v6(), [&](auto family) {
        return appliance.connections.tables()->connections[family].WouldRefuse();
      })) {
    answer["opens"] = false;
    drop = Drop::kConnectionLimit;
  }
  if (drop) {
    answer["result"] = "drop";
    answer["drop"] = ToString(*drop);
  }
  co_return co_await Reply(exchange, answer);
}

}  // namespace roost::api
