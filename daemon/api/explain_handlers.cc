// Why a packet goes where it does. It runs the workers' stages, and changes nothing.
#include "daemon/api/dry_run.h"
#include "daemon/api/support.h"

namespace roost::api {
namespace {

struct Question {
  PacketFields packet;
  InterfaceId ingress = kNoPort;
  bool has_flags = false;
  bool lacks_icmp_id = false;
  std::optional<PacketState> state;
};

// By default a TCP packet opens its connection, and an ICMP one is an echo request.
StatusOr<Question> ReadQuestion(const Json& json, const Interfaces& interfaces) {
  JsonFields fields(json, {"protocol", "source", "source_port", "destination", "destination_port",
                           "iif", "dscp", "tcp_flags", "icmp_type", "icmp_code", "icmp_id",
                           "length", "ttl", "state", "fragment"});
  Question question = {{TakeTuple(fields)}};
  PacketFields& packet = question.packet;
  const FlowTuple& tuple = packet.tuple;
  question.ingress =
      fields.Parsed("iif", [&](std::string_view name) { return interfaces.FindRouted(name); })
          .value_or(kNoPort);
  packet.dscp = fields.Number("dscp", 0, 63).value_or(0);
  if (tuple.protocol == protocol::kTcp) {
    packet.tcp_flags = fields.Parsed("tcp_flags", ParseTcpFlagSet).value_or(packet.tcp_flags);
    question.has_flags = fields.Find("tcp_flags") != nullptr;
  } else if (tuple.protocol == (tuple.is_v6() ? protocol::kIcmpv6 : protocol::kIcmp)) {
    packet.icmp.type = fields.Number("icmp_type", 0, UINT8_MAX).value_or(tuple.is_v6() ? 128 : 8);
    packet.icmp.code = fields.Number("icmp_code", 0, UINT8_MAX).value_or(0);
    packet.icmp.rest = fields.Number("icmp_id", 0, UINT16_MAX).value_or(0) << 16;
    question.lacks_icmp_id = fields.Find("icmp_id") == nullptr;
  }
  packet.length = fields.Number("length", 0, UINT16_MAX).value_or(packet.length);
  packet.hop_limit = fields.Number("ttl", 0, UINT8_MAX).value_or(packet.hop_limit);
  packet.is_fragment = fields.Flag("fragment");
  question.state = fields.Parsed("state", ParseState);
  RETURN_IF_ERROR(fields.status());
  RETURN_IF_ERROR(CheckTuple(tuple));
  return question;
}

// Asked with no identifier, an ICMP query takes that of any connection that it could belong to.
template <typename Family>
Task<> GuessIdentifier(Appliance& appliance, PacketFields& packet) {
  const std::shared_ptr<track::Tables> tables = appliance.connections.tables();
  if (!tables) co_return;
  const track::ConnectionTable<Family>& table = tables->connections[Family{}];
  const FlowKey<Family> wanted = track::TupleOfQuery(packet.tuple.As<Family>(), packet.icmp).key;
  const track::Moment moment = appliance.dataplane.tables.Now();
  for (uint32_t number = 1; number < table.end(); ++number) {
    if (auto record = table.ReadAny(number, moment)) {
      const uint16_t identifier = std::exchange(record->key.source_port, 0);
      if (record->key == wanted) {
        packet.icmp.rest = uint32_t{identifier} << 16;
        co_return;
      }
    }
    co_await appliance.loop.Step();
  }
}

// Names the packet's connection. A TCP packet whose flags are not given is the next that it
// expects.
template <typename Family>
void ExplainConnection(const Appliance& appliance, Question& question, Json& answer) {
  if (!appliance.connections.tables()) return;
  const auto& table = appliance.connections.tables()->connections[Family{}];
  const track::Moment moment = appliance.dataplane.tables.Now();
  const FlowKey<Family> key = question.packet.tuple.As<Family>();
  const track::Tuple<Family> tuple = key.protocol == kIcmpOf<Family>
                                         ? track::TupleOfQuery(key, question.packet.icmp)
                                         : track::TupleOf({}, key, {});
  const auto connection = table.Read(table.Find(tuple.key), moment);
  if (!connection) return;
  answer["connection"] = ConnectionJson(*connection, moment);
  if (question.has_flags) return;
  question.packet.tcp_flags = connection->state.phase != track::Phase::kSynSent ? tcp_flag::kAck
                              : tuple.side == connection->state.opener
                                  ? tcp_flag::kSyn
                                  : tcp_flag::kSyn | tcp_flag::kAck;
}

template <typename Family>
void ExplainPolicy(const Appliance& appliance, const Burst<Family>& burst, Json& answer) {
  const Verdicts& verdicts = burst.verdicts;
  const auto rule_json = [&](RuleSlot slot) {
    return slot == kNoRule ? Json() : ToJson(appliance.rules.RuleOf(burst.rules().rule(slot)));
  };
  const Ruling ruling = RulingOf(burst);
  answer["action"] = ruling.action;
  if (!burst.filtered) return;
  if (burst.tracked) answer["state"] = ToString(burst.traits[0].state);
  if (verdicts.configured != 0 || verdicts.learned != 0) {
    // A first fragment's verdict is that for its datagram, and may not be its flow's.
    const Decision decision =
        verdicts.configured != 0 ? burst.policy.value(0).decision() : verdicts.decision(0);
    answer["flow"] = ToJson(appliance.groups.ActionOf(decision));
    answer["flow"]["learned"] = verdicts.learned != 0;
  }
  if (ruling.rule != kNoRule) answer["rule"] = burst.rules().rule(ruling.rule).priority;
  answer["matched"] = rule_json(ruling.rule);
  for (const RuleSlot slot : ruling.passed) answer["passed"].push_back(rule_json(slot));
  if (verdicts.led != 0 && burst.local == 0) {
    answer["steered_by"] = rule_json(RuleThatSteersFragments(
        burst.rules(), burst.snapshot->sets, burst.keys[0], burst.traits[0], burst.facts[0]));
  }
}

template <typename Family>
void ExplainNextHop(const Appliance& appliance, const Burst<Family>& burst, Json& answer) {
  const Dataplane& dataplane = appliance.dataplane;
  const IpAddress destination = burst.destinations[0];
  const auto route = appliance.routes.ribs[Family{}].Match(burst.destinations[0]);
  if (route && burst.verdicts.decision(0).verdict != Verdict::kVia) {
    answer["route"] = ToJson(appliance.routes.RouteOf(route->first, route->second));
    AddFlowsOnPaths(appliance.pins, appliance.groups.target(route->second), answer["route"]);
  }
  if (burst.dropped != 0 && burst.faults[0].reason != Drop::kTooBig) return;
  const Interface& egress = dataplane.interfaces[burst.adjacency(0).interface()];
  const IpAddress next_hop = NextHopOf(dataplane, burst, 0);
  if (burst.balanced != 0) answer["pinned"] = burst.unpinned == 0;
  answer["mtu"] = MtuOf(dataplane, burst, 0);
  answer["port"] = egress.name;
  for (const NextHop& path : appliance.groups.target(burst.groups[0]).nexthops) {
    if (path.dev == egress.name && path.via.value_or(destination) == next_hop)
      answer["nexthop"] = ToJson(path);
  }
  answer["neighbour"] = NeighbourJson(appliance, {egress.id, next_hop});
}

// Returns the reason for a drop: the stages', or that for which it would wait in vain.
template <typename Family>
std::optional<Drop> Explain(const Appliance& appliance, Question question, Json& answer) {
  const Dataplane& dataplane = appliance.dataplane;
  InterfaceId ingress = question.ingress;
  if (ingress == kNoPort) ingress = PortToward(dataplane, question.packet.tuple.source);
  if (ingress == kNoPort) ingress = 0;
  answer["iif"] = dataplane.interfaces[ingress].name;
  ExplainConnection<Family>(appliance, question, answer);

  DryRun<Family> run(dataplane);
  run.Parse(BuildPacket(question.packet), ingress, dataplane.snapshot(), track::TicksNow())
      .assumed_state = question.state;
  const Burst<Family>& burst = run.Decide();
  if (burst.local != 0) answer["result"] = "local";
  if (burst.unsound != 0) answer["connection"] = nullptr;
  if ((burst.unsound | burst.discovery) == 0) {
    ExplainPolicy(appliance, burst, answer);
    if (burst.local == 0 && burst.verdicts.Passes(0)) ExplainNextHop(appliance, burst, answer);
  }
  if (burst.dropped != 0) return burst.faults[0].reason;
  if (burst.opens != 0 && burst.tracking.unrecorded != 0 &&
      appliance.connections.tables()->connections[Family{}].WouldRefuse()) {
    return Drop::kConnectionLimit;
  }
  answer["opens"] = burst.opens != 0;
  const bool is_silent = burst.unresolved != 0 && burst.adjacency(0).failed();
  return is_silent ? std::optional(Drop::kNoNeighbour) : std::nullopt;
}

}  // namespace

Task<Status> PostExplain(Appliance& appliance, Exchange& exchange) {
  CO_ASSIGN_OR_RETURN(const Json json, co_await ReadJson(exchange));
  CO_ASSIGN_OR_RETURN(Question question, ReadQuestion(json, appliance.dataplane.interfaces));
  const bool is_v6 = question.packet.tuple.is_v6();
  if (question.lacks_icmp_id) {
    Task<> guess = is_v6 ? GuessIdentifier<Ipv6>(appliance, question.packet)
                         : GuessIdentifier<Ipv4>(appliance, question.packet);
    co_await guess;
  }
  Json answer;
  answer["result"] = "forward";
  for (const char* field : {"iif", "action", "flow", "rule", "matched", "route", "nexthop",
                            "neighbour", "port", "mtu", "drop", "connection", "state"}) {
    answer[field] = nullptr;
  }
  answer["opens"] = false;
  const std::optional<Drop> drop = is_v6 ? Explain<Ipv6>(appliance, question, answer)
                                         : Explain<Ipv4>(appliance, question, answer);
  if (drop) {
    answer["result"] = "drop";
    answer["drop"] = ToString(*drop);
  }
  co_return co_await Reply(exchange, answer);
}

}  // namespace roost::api
