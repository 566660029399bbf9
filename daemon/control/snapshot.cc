#include "daemon/control/snapshot.h"

#include "daemon/tables/flow_change.h"
#include "daemon/tables/route_change.h"
#include "lib/formats/routes/route_syntax.h"
#include "lib/formats/rules/rule_syntax.h"

namespace roost {
namespace {

Task<Status> StageRoutes(const Delta& state, RouteChange& change, Pacer& pacer) {
  absl::flat_hash_map<std::pair<Delta::Text, Delta::Text>, RouteChange::Shared> known;
  for (const Delta::RouteRow& row : state.routes) {
    const auto [shared, added] = known.try_emplace({row.tag, row.target});
    if (added) {
      CO_ASSIGN_OR_RETURN(const Target target, ParseTarget(state.texts[row.target]));
      CO_ASSIGN_OR_RETURN(shared->second, change.Share({target, 0, state.texts[row.tag]}, false));
    }
    shared->second.metric = row.metric;
    CO_RETURN_IF_ERROR(change.Stage(row.prefix, shared->second));
    co_await pacer.Step();
  }
  change.ReplaceStoredTags();
  co_return OkStatus();
}

Task<Status> StageFlows(const Delta& state, FlowChange& change, Pacer& pacer) {
  for (const Delta::FlowRow& row : state.flows) {
    Words words(state.texts[row.action]);
    CO_ASSIGN_OR_RETURN(const Action action, ParseAction(words));
    CO_RETURN_IF_ERROR(change.Stage({row.tuple, action}));
    co_await pacer.Step();
  }
  co_return OkStatus();
}

Task<Status> StageRules(const Delta& state, RuleChange& change, Pacer& pacer) {
  for (const Delta::RuleRow& row : state.rules) {
    CO_ASSIGN_OR_RETURN(const Rule rule, ParseStoredRule(row.rule));
    CO_RETURN_IF_ERROR(change.Stage(rule));
    co_await pacer.Step(4);
  }
  co_return OkStatus();
}

}  // namespace

Task<Delta> Export(Appliance& appliance) {
  const Mutex::Guard guard = co_await appliance.transactions.Lock();
  Delta state;
  co_await appliance.routes.Export(state);
  co_await appliance.flows.Export(state);
  co_await appliance.rules.Export(state);
  appliance.statics.Export(state);
  co_return state;
}

Task<Status> Restore(Appliance& appliance, const Delta& state, Transactions::Mode mode) {
  FlowChange::Options flow_options = {.fit = Fit::kOptional, .clear = true};
  if (state.capacity && state.capacity->configured == appliance.flows.configured_capacity) {
    flow_options.capacity = std::clamp<uint64_t>(state.capacity->resized, 1, kMostFlows);
  }
  NeighbourChange neighbours(appliance.statics, true);
  FlowChange flows(appliance.flows, flow_options);
  RuleChange rules(appliance.rules, {.fit = Fit::kOptional, .replace = true, .with_flows = true});
  RouteChange routes(appliance.routes, appliance.transactions, {.fit = Fit::kOptional});
  for (const Delta::NeighbourRow& row : state.neighbours) neighbours.Stage(row);
  CO_RETURN_IF_ERROR(co_await StageFlows(state, flows, appliance.loop));
  CO_RETURN_IF_ERROR(co_await StageRules(state, rules, appliance.loop));
  CO_RETURN_IF_ERROR(co_await StageRoutes(state, routes, appliance.loop));
  const std::vector<Change*> changes = {&neighbours, &flows, &rules, &routes};
  co_return co_await appliance.transactions.RunAll(changes, mode);
}

}  // namespace roost
