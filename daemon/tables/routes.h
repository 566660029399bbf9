// The routes of both families. Hold the transactions' lock to read anything but counts().
#pragma once

#include <map>
#include <string>

#include "daemon/tables/groups.h"
#include "daemon/tables/transactions.h"
#include "lib/route/rib.h"

namespace roost {

// For each family. Twenty times the Internet's table.
inline constexpr size_t kMostRoutes = 20'000'000;

class Routes {
 public:
  // As of the last transaction.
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

  const Counts& counts(bool is_v6) const { return counts_[is_v6]; }
  void Recount();

  // Chooses again where a group has lost its last link or regained one.
  Task<> FollowLinks();

  Task<> Export(Delta& state) const;

  Groups& groups;
  Loop& loop;
  Tags tags;
  PerFamily<Rib> ribs;

 private:
  template <typename Family>
  Task<> Reselect(Rib<Family>& rib, const GroupSet& changed);

  std::array<Counts, 2> counts_;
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
