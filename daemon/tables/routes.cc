#include "daemon/tables/routes.h"

#include "lib/formats/routes/route_syntax.h"

namespace roost {
namespace {

template <typename Family>
Task<> ExportRib(const Routes& routes, const Rib<Family>& rib, RouteRows& rows) {
  for (const auto& [key, group] : rib.routes()) {
    if (routes.IsStored(key.tag)) rows.Add(key, group);
    co_await routes.loop.Step();
  }
}

}  // namespace

Routes::Routes(Tables& tables, Groups& shared_groups, Loop& shared_loop)
    : groups(shared_groups),
      loop(shared_loop),
      ribs(std::in_place, tables.fibs, tags, groups.down()) {}

void Routes::Recount() {
  ForBothFamilies([&]<typename Family>(Family family) {
    const Rib<Family>& rib = ribs[family];
    Counts& counts = counts_[Family::kIsV6];
    counts = {rib.routes().size(), rib.fib().lookup_bytes()};
    for (size_t tag = 0; tag < tags.size(); ++tag) {
      if (rib.count(tag) != 0) counts.by_tag[tags.name(tag)] = rib.count(tag);
    }
  });
}

template <typename Family>
Task<> Routes::Reselect(Rib<Family>& rib, const GroupSet& changed) {
  for (std::optional<RouteKey<Family>> next = RouteKey<Family>{}; next;
       next = rib.Reselect(changed, *next)) {
    co_await loop.Step(Pacer::kMany);
  }
}

Task<> Routes::FollowLinks() {
  const GroupSet changed = groups.UpdateDown();
  if (changed.none()) co_return;
  co_await Reselect(ribs.v4, changed);
  co_await Reselect(ribs.v6, changed);
  Recount();
}

Task<> Routes::Export(Delta& state) const {
  RouteRows rows(*this, state);
  co_await ExportRib(*this, ribs.v4, rows);
  co_await ExportRib(*this, ribs.v6, rows);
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
