#include "daemon/tables/flow_change.h"
#include "daemon/tables/route_change.h"
#include "lib/synthetic/generate.h"
#include "tools/bench/bare_loop.h"
#include "tools/bench/churn.h"

namespace roost::bench {
namespace {

constexpr double kChangesPerSecond = 100'000;
constexpr size_t kConfiguredFlows = 500'000;

// Every packet has another destination.
template <typename Family>
PageArray<FlowKey<Family>> TrafficInside(const RouteList<Family>& table) {
  const PageArray<Address<Family>> destinations = AddressesInside(table);
  const Address<Family> source =
      ParseAddress(Family::kIsV6 ? "2001:db8::7" : "192.0.2.7").value().template As<Family>();
  PageArray<FlowKey<Family>> flows(kQueries);
  for (size_t i = 0; i < kQueries; ++i)
    flows[i] = {source, destinations[i], i, i >> 16, protocol::kUdp};
  return flows;
}

template <typename Family>
Status AgainstBareLoop(Session& session, Rig& rig, const std::string& name,
                       const RouteList<Family>& table) {
  ASSIGN_OR_RETURN(const RteFib<Family> fib, RteFib<Family>::Build(table));
  NoFilter nothing;
  const BareLoop bare(rig, session.isa, fib, nothing);
  const PageArray<FlowKey<Family>> flows = TrafficInside(table);
  const PageArray<GroupId> ours(kQueries);
  const PageArray<GroupId> theirs(kQueries);
  Result result = Race(
      name, kQueries,
      {{"Roost", [&] { return rig.Forward(flows, ours); }},
       {"bare loop", [&] { return rig.Forward(flows, theirs, [&] { return bare.Poll(); }); }}});
  RETURN_IF_ERROR(CheckSame(name, ours, theirs));
  const auto lost = static_cast<double>(std::count(ours.data(), ours.data() + kQueries, 0));
  session.report(result.Note("forwarded_share", 1 - lost / kQueries));
  return OkStatus();
}

// Gives sampled routes another next hop, in batches, as the mirror of a kernel table does.
Task<StatusOr<size_t>> ChangeRoutes(Appliance& appliance, const RouteList<Ipv4>& table,
                                    size_t first, size_t wanted) {
  Routes& routes = appliance.routes;
  Random random(first);
  HeldGroups groups(routes.groups, Fit::kRequired);
  CO_ASSIGN_OR_RETURN(const GroupId group, groups.Take(Rig::TargetOf(1 + random.Below(kNextHops))));
  const TagId tag = routes.tags.Find(kDefaultTag).value_or(0);
  size_t changed = 0;
  for (size_t i = 0; i < std::min<size_t>(wanted, 256); ++i) {
    const RouteKey<Ipv4> key = {table[random.Below(table.size())].prefix, 0, tag};
    changed += routes.ribs.v4.Find(key) != group;
    routes.Set(key, group);
  }
  co_await appliance.transactions.WaitForWorkers();
  co_return changed;
}

// Deletes the oldest flow and adds a new one by turns, each in a transaction of its own.
Task<StatusOr<size_t>> ChangeFlow(Appliance& appliance, const PageArray<FlowKey<Ipv4>>& flows,
                                  size_t number) {
  FlowChange change(appliance.flows, {});
  if (number % 2 == 0) change.StageRemoval(FlowTuple::Of(flows[number / 2 % kQueries]));
  if (number % 2 == 1)
    CO_RETURN_IF_ERROR(
        change.Stage({FlowTuple::Of(flows[(number / 2 + kConfiguredFlows) % kQueries])}));
  CO_RETURN_IF_ERROR(co_await appliance.transactions.Run(change));
  co_return 1;
}

Task<Status> ConfigureFlows(Appliance& appliance, const PageArray<FlowKey<Ipv4>>& flows) {
  FlowChange change(appliance.flows, {});
  for (size_t i = 0; i < kConfiguredFlows; ++i)
    CO_RETURN_IF_ERROR(change.Stage({FlowTuple::Of(flows[i])}));
  co_return co_await appliance.transactions.Run(change);
}

}  // namespace

Status BenchForwarding(Session& session) {
  ASSIGN_OR_RETURN(const PerFamily<RouteList> tables, ReadTables(session.files));
  ASSIGN_OR_RETURN(const auto rig, Rig::Start(session));
  RETURN_IF_ERROR(rig->LoadRoutes(tables.v4));
  RETURN_IF_ERROR(rig->LoadRoutes(tables.v6));
  if (!tables.v4.empty() && session.Wants("forward4"))
    RETURN_IF_ERROR(AgainstBareLoop(session, *rig, "forward4", tables.v4));
  if (!tables.v6.empty() && session.Wants("forward6"))
    RETURN_IF_ERROR(AgainstBareLoop(session, *rig, "forward6", tables.v6));
  if (tables.v4.empty() || !session.WantsAny({"forward4/route-churn", "forward4/flow-churn"}))
    return OkStatus();

  const PageArray<FlowKey<Ipv4>> flows = TrafficInside(tables.v4);
  if (session.Wants("forward4/route-churn")) {
    RETURN_IF_ERROR(UnderChurn(session, *rig, "forward4/route-churn", flows, kChangesPerSecond,
                               [&](Appliance& appliance, size_t first, size_t wanted) {
                                 return ChangeRoutes(appliance, tables.v4, first, wanted);
                               }));
  }
  if (!session.Wants("forward4/flow-churn")) return OkStatus();
  RETURN_IF_ERROR(
      rig->Control([&](Appliance& appliance) { return ConfigureFlows(appliance, flows); }));
  return UnderChurn(session, *rig, "forward4/flow-churn", flows, kChangesPerSecond,
                    [&](Appliance& appliance, size_t first, size_t /*wanted*/) {
                      return ChangeFlow(appliance, flows, first);
                    });
}

}  // namespace roost::bench
