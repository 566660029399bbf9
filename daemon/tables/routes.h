// The routes of both families. They are whole at every pause, but may change during one.
#pragma once

#include <map>
#include <string>

#include "daemon/tables/groups.h"
#include "daemon/tables/transactions.h"
#include "lib/route/rib.h"

namespace roost {

// For each family. Twenty times the Internet's table.
inline constexpr size_t kMostRoutes = 20'000'000;
Status TooManyRoutes();

class Routes {
 public:
  struct Counts {
    size_t routes = 0;
    size_t lookup_bytes = 0;
    std::map<std::string, size_t> by_tag;
  };

  Routes(Tables& tables, Groups& shared_groups, Loop& shared_loop);

  template <typename Family>
  Route RouteOf(const RouteKey<Family>& key, GroupId group) const {
    return {{groups.target(group), key.metric, tags.name(key.tag)}, key.prefix};
  }

  // Connected and mirrored routes have other sources than the state file.
  bool IsStored(TagId tag) const { return tag != Tags::kConnected && tags.name(tag) != kKernelTag; }

  Counts counts(bool is_v6) const;

  // What a start needs beyond what the tables hold: it enlarges the workers' table by copying it.
  size_t StartMargin() const {
    return 2 * (ribs.v4.fib().copy_bytes() + ribs.v6.fib().copy_bytes());
  }

  // Changes one route at once, and keeps its references. kNoRoute withdraws it. If this throws
  // std::bad_alloc, it has changed nothing.
  template <typename Family>
  void Set(const RouteKey<Family>& key, GroupId group) {
    const GroupId before = ribs[Family{}].Set(key, group);
    if (group != kNoRoute) groups.Acquire(group);
    if (before == kNoRoute) tags.Acquire(key.tag);
    groups.Release(before);
    if (group == kNoRoute) tags.Release(key.tag);
  }

  // After a link or a gateway has changed, starts choosing routes again.
  void FailOver();
  bool failing_over() const { return scans_[0].running + scans_[1].running != 0; }

  // Hold the transactions' lock.
  Task<> Export(Journal& journal) const;

  Groups& groups;
  Loop& loop;
  Reclaimer& reclaimer;
  Tags tags;
  PerFamily<Rib> ribs;

 private:
  struct Scans {
    GroupSet waiting;
    int running = 0;
  };

  template <typename Family>
  Task<> Reselect(Rib<Family>& rib);

  std::array<Scans, 2> scans_;
};

// Turns routes into rows, naming each tag and target once.
class RouteRows {
 public:
  RouteRows(const Routes& routes, Delta& delta) : routes_(routes), delta_(delta) {}

  // kNoRoute records a removal.
  template <typename Family>
  void Add(const RouteKey<Family>& key, GroupId group) {
    delta_.routes.push_back({key.prefix, key.metric, TagText(key.tag), TargetText(group)});
  }

 private:
  Delta::Text TagText(TagId tag);
  Delta::Text TargetText(GroupId group);

  const Routes& routes_;
  Delta& delta_;
  absl::flat_hash_map<TagId, Delta::Text> tags_;
  absl::flat_hash_map<GroupId, Delta::Text> targets_;
};

}  // namespace roost
