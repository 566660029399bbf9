// Flows and rules.
#include "daemon/api/support.h"
#include "daemon/tables/flow_change.h"
#include "lib/formats/rules/rule_syntax.h"

namespace roost::api {
namespace {

// A flow as it stood when it was read.
struct ListedFlow {
  FlowTuple tuple;
  Decision decision;
  std::optional<InterfaceId> ingress;  // Of a learned flow.
  std::optional<uint32_t> rule;
};

std::optional<ListedFlow> Inspect(const Appliance& appliance, const FlowTuple& tuple,
                                  FlowValue value) {
  if (value.is_configured()) return ListedFlow{tuple, value.decision()};
  const std::optional<InterfaceId> ingress = appliance.generations.IngressOf(value);
  if (!ingress) return std::nullopt;
  const StoredRule& rule = appliance.rules.set().rule(value.slot());
  return ListedFlow{tuple, rule.decision, ingress,
                    value.slot() != kNoRule ? std::optional(rule.priority) : std::nullopt};
}

Json FlowJson(const Appliance& appliance, const ListedFlow& flow, const Action& action) {
  Json json = ToJson(Flow{flow.tuple, action});
  json["learned"] = flow.ingress.has_value();
  if (!flow.ingress) return json;
  json["iif"] = appliance.dataplane.interfaces[*flow.ingress].name;
  json["rule"] = flow.rule ? Json(*flow.rule) : Json();
  return json;
}

Json ListedRule(const Rules& rules, RuleSlot slot) {
  const StoredRule& rule = rules.set().rule(slot);
  Json json = ToJson(rules.RuleOf(rule));
  RuleCounts matched = rules.set().counts(slot);
  if (rule.decision.limited) {
    // A worker counts a drop before it counts the match.
    const RuleCounts dropped = rule.details->limiter->dropped();
    matched = {std::max(matched.packets, dropped.packets), std::max(matched.bytes, dropped.bytes)};
    json["passed_packets"] = matched.packets - dropped.packets;
    json["passed_bytes"] = matched.bytes - dropped.bytes;
    json["dropped_packets"] = dropped.packets;
    json["dropped_bytes"] = dropped.bytes;
  }
  json["packets"] = matched.packets;
  json["bytes"] = matched.bytes;
  json["active"] = rules.IsActive(rule);
  if (const auto gone = rules.GonePorts(rule); !gone.empty()) json["gone_ports"] = gone;
  if (rule.decision.verdict == Verdict::kVia && rules.groups.states().down[rule.decision.group])
    json["drops"] = true;
  return json;
}

}  // namespace

// Entries move, so a listing is taken whole before any of it is sent.
Task<Status> GetFlows(Appliance& appliance, Exchange& exchange) {
  std::deque<ListedFlow> listed;
  std::map<std::pair<Verdict, GroupId>, Action> actions;
  const auto visit = [&](const auto& key, cuckoo::Value value, uint8_t /*mark*/) {
    const std::optional<ListedFlow> flow = Inspect(appliance, FlowTuple::Of(key), FlowValue(value));
    if (!flow) return;
    listed.push_back(*flow);
    const auto [action, added] =
        actions.try_emplace({flow->decision.verdict, flow->decision.group});
    if (added) action->second = appliance.groups.ActionOf(flow->decision);
  };
  {
    const Mutex::Guard transactions = co_await appliance.transactions.Lock();
    const Mutex::Guard flows = co_await appliance.flows.mutex.Lock();
    co_await WalkFlows(appliance.flows.table<Ipv4>(), appliance.loop.refusable(), visit);
    co_await WalkFlows(appliance.flows.table<Ipv6>(), appliance.loop.refusable(), visit);
  }
  for (bool listening = co_await exchange.Begin(kLinesType); listening && !listed.empty();) {
    std::string out;
    for (size_t i = 0; i < kRecordsPerChunk && !listed.empty(); ++i, listed.pop_front()) {
      const Decision decision = listed[0].decision;
      out +=
          Dump(FlowJson(appliance, listed[0], actions[{decision.verdict, decision.group}])) + "\n";
    }
    listening = co_await exchange.Write(out);
  }
  co_return OkStatus();
}

Task<Status> LookUpFlow(Appliance& appliance, Exchange& exchange) {
  CO_ASSIGN_OR_RETURN(const Json json, co_await ReadJson(exchange));
  CO_ASSIGN_OR_RETURN(const FlowTuple tuple, TupleFromJson(json));
  const FlowValue value(WithFamily(tuple.is_v6(), [&](auto family) {
    return appliance.flows.table(family).Find(tuple.As(family));
  }));
  const std::optional<ListedFlow> flow = Inspect(appliance, tuple, value);
  if (!flow) co_return NotFound("there is no flow {}", tuple);
  const Json answer = FlowJson(appliance, *flow, appliance.groups.ActionOf(flow->decision));
  co_return co_await Reply(exchange, answer);
}

Task<Status> PutFlow(Appliance& appliance, Exchange& exchange) {
  CO_ASSIGN_OR_RETURN(const Json json, co_await ReadJson(exchange));
  CO_ASSIGN_OR_RETURN(const Flow flow, FlowFromJson(json));
  FlowChange change(appliance.flows, {});
  CO_RETURN_IF_ERROR(change.Stage(flow));
  const std::string what = "flow add " + ToString(flow);
  co_return co_await Commit(appliance, exchange, change, what);
}

Task<Status> DeleteFlow(Appliance& appliance, Exchange& exchange) {
  CO_ASSIGN_OR_RETURN(const Json json, co_await ReadJson(exchange));
  CO_ASSIGN_OR_RETURN(const FlowTuple tuple, TupleFromJson(json));
  FlowChange change(appliance.flows, {});
  change.StageRemoval(tuple);
  const std::string what = "flow del " + ToString(tuple);
  co_return co_await Commit(appliance, exchange, change, what);
}

Task<Status> LoadFlows(Appliance& appliance, Exchange& exchange) {
  FlowChange change(appliance.flows, {});
  const auto take = [&](std::string_view line, uint32_t number) {
    return StageLine(change, line, number, [&](const Json& record, Origin origin) {
      ASSIGN_OR_RETURN(const Flow flow, FlowFromJson(record));
      return change.Stage(flow, origin);
    });
  };
  CO_RETURN_IF_ERROR(co_await exchange.ReadLines(take));
  const std::string what = fmt::format("flow load {}", fmt::join(change.sources, " "));
  co_return co_await Commit(appliance, exchange, change, what);
}

Task<Status> FlushFlows(Appliance& appliance, Exchange& exchange) {
  FlowChange change(appliance.flows, {.clear = true});
  co_return co_await Commit(appliance, exchange, change, "flow flush");
}

Task<Status> ResizeFlows(Appliance& appliance, Exchange& exchange) {
  CO_ASSIGN_OR_RETURN(const Json json, co_await ReadJson(exchange));
  JsonFields fields(json, {"capacity"});
  fields.Require({"capacity"});
  const std::optional<uint64_t> capacity = fields.Number("capacity", 1, kMostFlows);
  CO_RETURN_IF_ERROR(fields.status());
  FlowChange change(appliance.flows, {.capacity = capacity});
  const std::string what = fmt::format("flow resize {}", capacity.value_or(0));
  co_return co_await Commit(appliance, exchange, change, what);
}

Task<Status> GetRules(Appliance& appliance, Exchange& exchange) {
  std::optional<uint32_t> next = 0;
  for (bool listening = co_await exchange.Begin(kLinesType); listening && next;) {
    std::string out;
    {
      const Mutex::Guard guard = co_await appliance.transactions.Lock();
      const RuleSet& set = appliance.rules.set();
      auto rule = set.by_priority().lower_bound(*next);
      for (; out.size() < kBytesPerChunk && rule != set.by_priority().end(); ++rule)
        out += Dump(ListedRule(appliance.rules, rule->second)) + "\n";
      next = rule == set.by_priority().end() ? std::nullopt : std::optional(rule->first);
    }
    listening = co_await exchange.Write(out);
  }
  co_return OkStatus();
}

Task<Status> WriteRule(Appliance& appliance, Exchange& exchange) {
  CO_ASSIGN_OR_RETURN(const Json json, co_await ReadJson(exchange, kLongestRule));
  CO_ASSIGN_OR_RETURN(const Rule rule, RuleFromJson(json));
  RuleChange change(appliance.rules,
                    {exchange.method() == "POST" ? Expect::kAbsent : Expect::kAnything});
  CO_RETURN_IF_ERROR(change.Stage(rule));
  const std::string what =
      fmt::format("rule {} {}", exchange.method() == "POST" ? "add" : "replace", rule);
  co_return co_await Commit(appliance, exchange, change, what);
}

Task<Status> DeleteRule(Appliance& appliance, Exchange& exchange) {
  CO_ASSIGN_OR_RETURN(const Json json, co_await ReadJson(exchange));
  JsonFields fields(json, {"priority"});
  fields.Require({"priority"});
  RuleChange change(appliance.rules, {});
  const uint32_t priority = fields.Number("priority", 0, UINT32_MAX).value_or(0);
  change.StageRemoval(priority);
  CO_RETURN_IF_ERROR(fields.status());
  const std::string what = fmt::format("rule del {}", priority);
  co_return co_await Commit(appliance, exchange, change, what);
}

Task<Status> FlushRules(Appliance& appliance, Exchange& exchange) {
  RuleChange change(appliance.rules, {.replace = true});
  co_return co_await Commit(appliance, exchange, change, "rule flush");
}

Task<Status> LoadRules(Appliance& appliance, Exchange& exchange) {
  CO_ASSIGN_OR_RETURN(const LoadFlags flags, LoadFlags::Parse(exchange.target()));
  RuleChange change(appliance.rules, {.replace = flags.replace, .listed = flags.listed()});
  const auto take = [&](std::string_view line, uint32_t number) {
    return StageLine(change, line, number, [&](const Json& record, Origin origin) {
      ASSIGN_OR_RETURN(const Rule rule, RuleFromJson(record));
      return change.Stage(rule, origin);
    });
  };
  CO_RETURN_IF_ERROR(co_await exchange.ReadLines(take, kLongestRule));
  co_return co_await CommitLoad(appliance, exchange, change, flags, "rule load");
}

}  // namespace roost::api
