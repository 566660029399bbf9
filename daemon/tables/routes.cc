#include "daemon/tables/routes.h"

#include "daemon/base/log.h"
#include "lib/base/text.h"
#include "lib/formats/routes/route_syntax.h"

namespace roost {
namespace {

template <typename Family>
Task<> ExportRib(const Routes& routes, const Rib<Family>& rib, RouteRows& rows, Journal& journal) {
  const auto add = [&](const RouteKey<Family>& key, GroupId group) {
    if (routes.IsStored(key.tag)) rows.Add(key, group);
    return true;
  };
  for (std::optional next = RouteKey<Family>{}; next;) {
    next = rib.ListSome(*next, Pacer::kMany, add);
    if (journal.full()) co_await journal.Flush();
    co_await routes.loop.Step(Pacer::kMany);
  }
}

}  // namespace

Status TooManyRoutes() {
  return Exhausted("a family holds at most {} routes", WithCommas(kMostRoutes));
}

Routes::Routes(Tables& tables, Groups& shared_groups, Loop& shared_loop)
    : groups(shared_groups),
      loop(shared_loop),
      reclaimer(tables.reclaimer),
      ribs(std::in_place, tables.fibs, tags, groups.states()) {}

Routes::Counts Routes::counts(bool is_v6) const {
  return WithFamily(is_v6, [&](auto family) {
    const auto& census = ribs[family].census();
    Counts counts = {census.routes, ribs[family].fib().lookup_bytes()};
    for (size_t tag = 0; tag < tags.size(); ++tag) {
      if (census.by_tag[tag] != 0) counts.by_tag[tags.name(tag)] = census.by_tag[tag];
    }
    return counts;
  });
}

template <typename Family>
Task<> Routes::Reselect(Rib<Family>& rib) {
  Scans& scans = scans_[Family::kIsV6];
  while (scans.waiting.any()) {
    const GroupSet changed = std::exchange(scans.waiting, {});
    for (std::optional next = RouteKey<Family>{}; next;) {
      bool starved = false;
      try {
        next = rib.Reselect(changed, *next);
      } catch (const std::bad_alloc&) {
        starved = true;
      }
      if (starved) {
        LogError("memory is short: fail-over waits at {}", IpPrefix(next->prefix));
        co_await loop.Sleep(std::chrono::seconds(1));
      }
      co_await loop.urgent().Step(Pacer::kMany);
    }
  }
  --scans.running;
}

// A new scan runs beside those that have begun, so a short fail-over does not wait for a long one.
void Routes::FailOver() {
  constexpr int kMostScans = 4;
  const GroupSet changed = groups.UpdateStates();
  if (changed.none()) return;
  ForBothFamilies([&]<typename Family>(Family family) {
    Scans& scans = scans_[Family::kIsV6];
    scans.waiting |= changed;
    if (scans.running == kMostScans) return;
    ++scans.running;
    loop.Spawn(Reselect(ribs[family]));
  });
}

Task<> Routes::Export(Journal& journal) const {
  RouteRows rows(*this, journal);
  co_await ExportRib(*this, ribs.v4, rows, journal);
  co_await ExportRib(*this, ribs.v6, rows, journal);
}

Delta::Text RouteRows::TagText(TagId tag) {
  const auto [known, added] = tags_.try_emplace(tag);
  if (added) known->second = delta_.AddText(routes_.tags.name(tag));
  return known->second;
}

Delta::Text RouteRows::TargetText(GroupId group) {
  if (group == kNoRoute) return Delta::kRemoved;
  const auto [known, added] = targets_.try_emplace(group);
  if (added) known->second = delta_.AddText(FormatTarget(routes_.groups.target(group)));
  return known->second;
}

}  // namespace roost
