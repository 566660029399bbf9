#include "daemon/tables/flow_change.h"
#include "daemon/tables/route_change.h"
#include "lib/synthetic/generate.h"
#include "tools/bench/bare_loop.h"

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

// Makes changes through the daemon's own transactions, at a steady rate, while it is switched on.
class Churn {
 public:
  // Makes up to `wanted` changes, from the one numbered `first` on, and gives how many.
  using Step = std::function<Task<StatusOr<size_t>>(Appliance&, size_t first, size_t wanted)>;

  Churn(Rig& rig, Step step) : rig_(rig), step_(std::move(step)) {}

  template <typename Work>
  double During(const Work& work) {
    on_ = true;
    std::future<Status> running = std::async(std::launch::async, [&] {
      return rig_.Control([&](Appliance& appliance) { return Run(appliance); });
    });
    for (const size_t before = made_; made_ == before && running.wait_for(std::chrono::milliseconds(
                                                             1)) != std::future_status::ready;) {
    }
    const size_t before = made_;
    double counted = 0;
    seconds_ += Seconds([&] { counted = work(); });
    measured_ += made_ - before;
    on_ = false;
    status_.Update(running.get());
    return counted;
  }

  double rate() const { return static_cast<double>(measured_) / seconds_; }
  const Status& status() const { return status_; }

 private:
  Task<Status> Run(Appliance& appliance) {
    const Clock::time_point start = Clock::now();
    for (const size_t first = made_; on_;) {
      const auto due =
          first + static_cast<size_t>(std::chrono::duration<double>(Clock::now() - start).count() *
                                      kChangesPerSecond);
      if (due <= made_) {
        co_await appliance.loop.Sleep(std::chrono::microseconds(500));
        continue;
      }
      CO_ASSIGN_OR_RETURN(const size_t count, co_await step_(appliance, made_, due - made_));
      made_ += count;
    }
    co_return OkStatus();
  }

  Rig& rig_;
  Step step_;
  std::atomic<bool> on_ = false;
  std::atomic<size_t> made_ = 0;
  size_t measured_ = 0;
  double seconds_ = 0;
  Status status_;
};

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

Status UnderChurn(Session& session, Rig& rig, const std::string& name,
                  const PageArray<FlowKey<Ipv4>>& flows, Churn::Step step) {
  Churn churn(rig, std::move(step));
  const PageArray<GroupId> churning(kQueries);
  const PageArray<GroupId> resting(kQueries);
  Result result =
      Race(name, kQueries,
           {{"Roost", [&] { return churn.During([&] { return rig.Forward(flows, churning); }); }},
            {"Roost at rest", [&] { return rig.Forward(flows, resting); }}});
  RETURN_IF_ERROR(churn.status());
  // Next hops may differ, but no change may lose a packet.
  for (size_t i = 0; i < kQueries; ++i) {
    if ((churning[i] == 0) != (resting[i] == 0)) return Failed("{}: packet {} was lost", name, i);
  }
  session.report(result.Note("changes_per_second", churn.rate()));
  return OkStatus();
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
    RETURN_IF_ERROR(UnderChurn(session, *rig, "forward4/route-churn", flows,
                               [&](Appliance& appliance, size_t first, size_t wanted) {
                                 return ChangeRoutes(appliance, tables.v4, first, wanted);
                               }));
  }
  if (!session.Wants("forward4/flow-churn")) return OkStatus();
  RETURN_IF_ERROR(
      rig->Control([&](Appliance& appliance) { return ConfigureFlows(appliance, flows); }));
  return UnderChurn(session, *rig, "forward4/flow-churn", flows,
                    [&](Appliance& appliance, size_t first, size_t /*wanted*/) {
                      return ChangeFlow(appliance, flows, first);
                    });
}

}  // namespace roost::bench
