// A change of routes. One route changes in place. More make a draft of the routes and of the
// workers' table, which is published by one swap.
#pragma once

#include <absl/container/btree_map.h>

#include <bitset>
#include <optional>
#include <vector>

#include "daemon/tables/routes.h"

namespace roost {

class RouteChange : public Change {
 public:
  struct Options {
    Expect expect = Expect::kAnything;
    Fit fit = Fit::kRequired;

    // For the start, when nothing else changes routes: records go straight into the draft.
    bool unstaged = false;

    size_t listed = 0;  // So many differences are kept, for a dry run.
  };

  // What many records share.
  struct Shared {
    GroupId group;  // kNoRoute withdraws.
    TagId tag;
    uint32_t metric;
    Status for_v6;
  };

  struct Difference {
    Route route;
    std::string_view kind;
  };

  RouteChange(Routes& routes, const Options& options);
  ~RouteChange() override;

  StatusOr<Shared> Share(const RouteAttributes& attributes, bool withdraw);

  // A second record for a route must agree with the first, unless it `overrides`.
  Status Stage(const IpPrefix& prefix, const Shared& shared, bool overrides = true,
               Origin origin = {});

  // One record. A withdrawal that names next hops applies only to a route that has them.
  Status Stage(const Route& route, bool withdraw);

  // These remove the routes that are not staged, of some tags.
  Status ReplaceTag(std::string_view tag);
  void ReplaceStagedTags() { replaced_ |= staged_tags_; }
  void ReplaceStoredTags() { replace_stored_ = true; }

  bool empty() const { return sides_.v4.staged.empty() && sides_.v6.staged.empty(); }

  // Fails for a tag of which only withdrawals are staged.
  Task<Status> CheckEachTagKeepsSome() const;

  // After a dry run.
  const std::vector<Difference>& differences() const { return differences_; }

  Task<Status> Prepare() override;
  Task<> Build() override;
  Task<> Record(Journal& journal) override;
  void Publish() override;
  Task<> Finish() override;
  Task<> Abandon() override;

 private:
  struct Staged {
    uint32_t line;
    uint16_t source;
    GroupId group;
  };

  template <typename Family>
  struct Side {
    absl::btree_map<RouteKey<Family>, Staged> staged;
    std::optional<std::pair<RouteKey<Family>, GroupId>> in_place;
    bool drafted = false;
  };

  StatusOr<TagId> TakeTag(std::string_view name);

  // Calls take(key, before, after) for each route that is to change, until it fails.
  template <typename Family, typename Take>
  Task<Status> Compare(Side<Family>& side, const Take& take);
  template <typename Family>
  Task<> StrikeKept(const Side<Family>& side, std::bitset<Tags::kIds>& tags) const;
  template <typename Family>
  Status CheckExpectation(const RouteKey<Family>& key, GroupId before) const;
  template <typename Family>
  Task<Status> PrepareSide(Side<Family>& side);
  template <typename Family>
  void Draft(const RouteKey<Family>& key, GroupId group);
  template <typename Family>
  Task<> BuildSide(Side<Family>& side);
  template <typename Family>
  Task<> RecordSide(const Side<Family>& side, RouteRows& rows, Journal& journal);
  template <typename Family>
  Task<> Settle(Side<Family>& side);
  Task<> LeaveSpares();

  Routes& routes_;
  Options options_;
  HeldGroups groups_;
  std::bitset<Tags::kIds> held_tags_;
  std::bitset<Tags::kIds> staged_tags_;
  std::bitset<Tags::kIds> replaced_;
  std::array<int32_t, Tags::kIds> growth_by_tag_{};
  bool replace_stored_ = false;
  std::optional<Target> withdrawn_target_;
  PerFamily<Side> sides_;
  std::vector<Difference> differences_;

  // Only if some staged group has a spare number.
  GroupSet spares_;
  std::vector<uint32_t> leaving_;  // By group: how many of its routes go, or get another.
  std::unique_ptr<std::vector<GroupId>> aliases_;
};

}  // namespace roost
