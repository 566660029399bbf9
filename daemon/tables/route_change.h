// A change of routes. One route changes in place. More are built aside, on a copy of the workers'
// table, and published by one swap.
#pragma once

#include <absl/container/btree_map.h>

#include <bitset>
#include <deque>
#include <optional>
#include <vector>

#include "daemon/tables/routes.h"

namespace roost {

class RouteChange : public Change {
 public:
  struct Options {
    Expect expect = Expect::kAnything;
    Fit fit = Fit::kRequired;
    bool own_tags = false;  // May use the tags that operators may not.

    // For a stream of updates that need not show together: changes are made in place, new routes
    // before withdrawals.
    bool piecemeal = false;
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

  RouteChange(Routes& routes, Transactions& transactions, const Options& options);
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

  // After a dry run.
  std::vector<Difference> Differences(size_t most) const;

  Task<Status> Prepare() override;
  Task<> Record(Delta& delta) override;
  Task<> Build() override;
  void Publish() override;
  Task<> Finish() override;

 private:
  struct Staged {
    uint32_t line;
    uint16_t source;
    GroupId group;
  };

  template <typename Family>
  struct Side {
    struct Step {
      RouteKey<Family> key;
      GroupId before;
      GroupId after;
    };

    absl::btree_map<RouteKey<Family>, Staged> staged;
    std::deque<Step> steps;
    bool aside = false;
  };

  StatusOr<TagId> TakeTag(std::string_view name);

  template <typename Family>
  Task<Status> Compare(Side<Family>& side);
  template <typename Family>
  Status CheckExpectation(const RouteKey<Family>& key, GroupId before) const;
  template <typename Family>
  Task<> Apply(Side<Family>& side);

  Routes& routes_;
  Transactions& transactions_;
  Options options_;
  HeldGroups groups_;
  std::bitset<Tags::kMost> held_tags_;
  std::bitset<Tags::kMost> staged_tags_;
  std::bitset<Tags::kMost> replaced_;
  bool replace_stored_ = false;
  std::optional<Target> withdrawn_target_;
  PerFamily<Side> sides_;
};

}  // namespace roost
