#include "daemon/control/backup.h"

#include "daemon/tables/flow_change.h"
#include "daemon/tables/route_change.h"
#include "daemon/tables/set_change.h"
#include "lib/base/text.h"
#include "lib/formats/routes/route_syntax.h"
#include "lib/formats/rules/rule_syntax.h"

namespace roost {
namespace {

// Reads a store part by part, and turns its rows into records.
class StoredRows {
 public:
  StoredRows(Appliance& appliance, Store& store, std::string place)
      : loop_(appliance.loop), store_(store), place_(std::move(place)) {}

  // The first part has the capacity, and no rows.
  Task<Status> Advance() {
    StatusOr<bool> more;
    const auto read = [&] { more = store_.Read(part_); };
    co_await loop_.WaitForDisk(read);
    co_await loop_.refusable().Step(Pacer::kMany);
    counts.routes += part_.routes.size();
    counts.flows += part_.flows.size();
    counts.rules += part_.rules.size();
    counts.neighbours += part_.neighbours.size();
    counts.sets += part_.sets.size();
    co_return more.status();
  }

  uint64_t Capacity(const Flows& flows) const {
    if (!part_.capacity || part_.capacity->configured != flows.configured_capacity)
      return flows.configured_capacity;
    return std::clamp<uint64_t>(part_.capacity->resized, 1, kMostFlows);
  }

  // Each of these takes all the rows of its kind, and they are called in this order.

  Task<Status> Stage(NeighbourChange& change) {
    CO_RETURN_IF_ERROR(co_await Advance());
    const auto stage = [&](const Delta::NeighbourRow& row) {
      change.Stage(row);
      return OkStatus();
    };
    co_return co_await ForEach(part_.neighbours, stage);
  }

  Task<Status> Stage(SetChange& change) {
    const Expiry now = ExpiryNow();
    std::optional<Delta::Text> open;
    const auto enter = [&](Delta::Text name) {
      return std::exchange(open, name) == name
                 ? OkStatus()
                 : change.Open(part_.texts[name], SetChange::Aim::kMake);
    };
    const auto make = [&](const Delta::SetRow& row) { return enter(row.name); };
    CO_RETURN_IF_ERROR(co_await ForEach(part_.sets, make));
    const auto stage = [&](const Delta::MemberRow& row) {
      RETURN_IF_ERROR(enter(row.set));
      counts.entries += row.expiry > now ? 1 : 0;
      if (row.expiry > now) return change.Stage(row.prefix, row.expiry);
      change.SkipExpired(now);
      return OkStatus();
    };
    co_return co_await ForEach(part_.members, stage);
  }

  Task<Status> Stage(RuleChange& change) {
    const auto stage = [&](const Delta::RuleRow& row) {
      ASSIGN_OR_RETURN(const Rule rule, ParseStoredRule(row.rule));
      return change.Stage(rule);
    };
    co_return co_await ForEach(part_.rules, stage);
  }

  Task<Status> TakeFlows(absl::FunctionRef<Status(const Flow&)> take) {
    const auto stage = [&](const Delta::FlowRow& row) {
      Words words(part_.texts[row.action]);
      ASSIGN_OR_RETURN(const Action action, ParseAction(words));
      return take({row.tuple, action});
    };
    co_return co_await ForEach(part_.flows, stage);
  }

  Task<Status> Stage(RouteChange& change) {
    absl::btree_map<std::pair<Delta::Text, Delta::Text>, RouteChange::Shared> known;
    const auto stage = [&](const Delta::RouteRow& row) {
      const auto [shared, added] = known.try_emplace({row.tag, row.target});
      if (added) {
        ASSIGN_OR_RETURN(const Target target, ParseTarget(part_.texts[row.target]));
        ASSIGN_OR_RETURN(shared->second, change.Share({target, 0, part_.texts[row.tag]}, false));
      }
      shared->second.metric = row.metric;
      return change.Stage(row.prefix, shared->second);
    };
    co_return co_await ForEach(part_.routes, stage);
  }

  RestoredRows counts;

 private:
  // `rows` are the part's, and so change with each Advance.
  template <typename Rows, typename Take>
  Task<Status> ForEach(const Rows& rows, const Take& take) {
    while (!rows.empty()) {
      for (const auto& row : rows) {
        if (const Status status = take(row); !status.ok()) co_return At(place_, status);
        co_await loop_.refusable().Step(2);
      }
      CO_RETURN_IF_ERROR(co_await Advance());
    }
    co_return OkStatus();
  }

  Loop& loop_;
  Store& store_;
  std::string place_;
  Delta part_;
};

Task<Status> ResizeAtStart(Appliance& appliance, uint64_t capacity) {
  // By way of the smallest tables, so that the config's are gone before the others are made.
  for (const uint64_t step : std::array<uint64_t, 2>{1, capacity}) {
    FlowChange change(appliance.flows, {.capacity = step});
    CO_RETURN_IF_ERROR(co_await appliance.transactions.Run(change, Transactions::Mode::kVolatile));
  }
  co_return OkStatus();
}

}  // namespace

Task<StatusOr<std::shared_ptr<const Store>>> BackUp(Appliance& appliance) {
  const Mutex::Guard guard = co_await appliance.transactions.Lock();
  auto& [last, applied] = appliance.last_backup;
  if (applied == appliance.transactions.stats().applied && !last.expired()) co_return last.lock();
  CO_ASSIGN_OR_RETURN(const std::shared_ptr<Store> backup, Store::NewBackup());
  Journal journal(*backup, appliance.loop);
  journal.ports = appliance.config.Devices();
  co_await appliance.routes.Export(journal);
  co_await appliance.flows.Export(journal);
  co_await appliance.rules.Export(journal);
  co_await appliance.statics.Export(journal);
  co_await appliance.sets.Export(journal);
  CO_RETURN_IF_ERROR(co_await journal.Commit());
  appliance.last_backup = {backup, appliance.transactions.stats().applied};
  co_return backup;
}

Task<StatusOr<Restored>> Restore(Appliance& appliance, Store& backup, bool dry_run) {
  Status followed;
  const auto follow = [&, ports = appliance.config.Devices()] {
    followed = backup.FollowPorts(ports).status();
  };
  co_await appliance.loop.WaitForDisk(follow);
  CO_RETURN_IF_ERROR(followed);
  StoredRows rows(appliance, backup, "the backup");
  CO_RETURN_IF_ERROR(co_await rows.Advance());
  NeighbourChange neighbours(appliance.statics, true);
  FlowChange flows(
      appliance.flows,
      {.fit = Fit::kOptional, .clear = true, .capacity = rows.Capacity(appliance.flows)});
  SetChange sets(appliance.sets, {.replace = true, .whole = true});
  RuleChange rules(appliance.rules, {.fit = Fit::kOptional, .replace = true});
  RouteChange routes(appliance.routes, {.fit = Fit::kOptional});
  routes.ReplaceStoredTags();
  const auto stage_flow = [&](const Flow& flow) { return flows.Stage(flow); };
  CO_RETURN_IF_ERROR(co_await rows.Stage(neighbours));
  CO_RETURN_IF_ERROR(co_await rows.Stage(sets));
  CO_RETURN_IF_ERROR(co_await rows.Stage(rules));
  CO_RETURN_IF_ERROR(co_await rows.TakeFlows(stage_flow));
  CO_RETURN_IF_ERROR(co_await rows.Stage(routes));
  const std::vector<Change*> changes = {&neighbours, &flows, &sets, &rules, &routes};
  const auto mode = dry_run ? Transactions::Mode::kDryRun : Transactions::Mode::kDurable;
  CO_RETURN_IF_ERROR(co_await appliance.transactions.RunAll(changes, mode));
  Restored restored = {rows.counts};
  restored.changes = {{"routes", routes.tally()},
                      {"flows", flows.tally()},
                      {"rules", rules.tally()},
                      {"neighbours", neighbours.tally()}};
  if (dry_run && flows.capacity() != appliance.flows.settings.capacity)
    restored.resize = {appliance.flows.settings.capacity, flows.capacity()};
  const Tally& entries = sets.tally();
  if (entries.added + entries.changed + entries.removed + entries.unchanged != 0)
    restored.changes.emplace_back("entries", entries);
  co_return restored;
}

Task<StatusOr<RestoredRows>> RestoreAtStart(Appliance& appliance, Store& store) {
  constexpr auto kMode = Transactions::Mode::kVolatile;
  Flows& flows = appliance.flows;
  StoredRows rows(appliance, store, "the state file " + Escape(appliance.config.state));
  CO_RETURN_IF_ERROR(co_await rows.Advance());
  const uint64_t capacity = CapacityFor(store.CountFlows(), rows.Capacity(flows));
  if (capacity != flows.settings.capacity)
    CO_RETURN_IF_ERROR(co_await ResizeAtStart(appliance, capacity));
  {
    NeighbourChange neighbours(appliance.statics, false);
    SetChange sets(appliance.sets, {.unstaged = true});
    RuleChange rules(appliance.rules, {.fit = Fit::kOptional});
    CO_RETURN_IF_ERROR(co_await rows.Stage(neighbours));
    CO_RETURN_IF_ERROR(co_await rows.Stage(sets));
    CO_RETURN_IF_ERROR(co_await rows.Stage(rules));
    const std::vector<Change*> changes = {&neighbours, &sets, &rules};
    CO_RETURN_IF_ERROR(co_await appliance.transactions.RunAll(changes, kMode));
  }

  HeldGroups groups(appliance.groups, Fit::kOptional);
  const auto put_flow = [&](const Flow& flow) {
    RETURN_IF_ERROR(CheckGatewayFamily(flow.action.nexthop, flow.tuple.is_v6()));
    ASSIGN_OR_RETURN(const Decision decision, groups.Take(flow.action));
    WithFamily(flow.tuple.is_v6(), [&](auto family) {
      flows.Put(flow.tuple.As(family), FlowValue::Configured(decision).bits());
    });
    if (decision.group != kNoRoute) appliance.groups.Acquire(decision.group);
    return OkStatus();
  };
  CO_RETURN_IF_ERROR(co_await rows.TakeFlows(put_flow));

  RouteChange routes(appliance.routes, {.fit = Fit::kOptional, .unstaged = true});
  CO_RETURN_IF_ERROR(co_await rows.Stage(routes));
  CO_RETURN_IF_ERROR(co_await appliance.transactions.Run(routes, kMode));
  co_return rows.counts;
}

}  // namespace roost
