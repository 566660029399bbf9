// Gives each distinct target a group, which routes, flows and rules share.
#pragma once

#include <deque>
#include <map>
#include <optional>
#include <vector>

#include "daemon/dataplane/dataplane.h"
#include "daemon/tables/gateways.h"
#include "daemon/tables/pins.h"
#include "lib/classify/rule.h"
#include "lib/route/rib.h"

namespace roost {

// An operator's word must fit the ports. What was stored is kept even if it no longer does.
enum class Fit : uint8_t { kRequired, kOptional };

// Whether a group may get a spare number, once the others are in use.
enum class Spares : uint8_t { kNone, kTaken };

// The log names this many inactive rules, and as many next hops. The statistics count all.
inline constexpr size_t kMostNamedInactive = 20;

class Groups {
 public:
  Groups(Dataplane& dataplane, Gateways& gateways, PinnedPaths& pins);

  // Names the port of each path, and takes a reference.
  StatusOr<GroupId> Acquire(Target target, Fit fit, Spares spares = Spares::kNone);
  void Acquire(GroupId id) { ++groups_[id].references; }

  // Call only once workers' tables no longer name the group on this reference's account.
  void Release(GroupId id);

  // The steps by which spare groups come into a table of routes, within one transaction. Borrow
  // finds each a number for its leaves: a free one, or that of a group whose only references are
  // the routes that are `leaving`. The new table reads those through the aliases that Borrow gives.
  // Once no worker sees the old table, FillBorrowed makes each number a copy of its spare group,
  // and the aliases can go. ReturnBorrowed ends it, at any step.
  StatusOr<std::vector<GroupId>> Borrow(const GroupSet& spares,
                                        const std::vector<uint32_t>& leaving);
  void FillBorrowed();
  void ReturnBorrowed();

  const Target& target(GroupId id) const { return groups_[id].target; }
  Action ActionOf(Decision decision) const;

  // Whether a path of the group fits the ports. A group that drops needs none.
  bool active(GroupId id) const {
    return target(id).type != RouteType::kUnicast || !groups_[id].paths.empty();
  }

  const GroupStates& states() const { return states_; }
  size_t size() const { return by_target_.size(); }

  // What a start needs beyond what the groups hold: it has each as a text, and as a copy.
  size_t StartMargin() const { return 200 * (size() + hops_); }

  // Stored next hops that no longer fit the ports.
  size_t inactive_hops() const { return inactive_hops_; }

  // After the interfaces or their addresses have changed, fits each next hop anew. Follow it with
  // FollowLinks and a fail-over.
  void FollowInterfaces();

  void FollowRenames(const Renames& renames);

  // After a link has changed, brings the workers' table up to date.
  void FollowLinks();

  // The same for states(), and after a gateway has changed. Returns the groups that changed, for
  // which routes must be chosen again.
  GroupSet UpdateStates();

  // Counts the groups that have been given up, each of which makes room for another.
  uint64_t freed() const { return freed_; }

 private:
  struct Group {
    // Whether workers take the longer way, on which they choose a path and look for an MTU.
    bool is_chosen() const {
      return paths.size() > 1 ||
             (!paths.empty() && (target.mtu != 0 || target.balance != Balance::kHash));
    }

    Target target;
    uint64_t references = 0;
    bool is_lent = false;  // It takes no new references by its target.
    std::vector<WeightedPath> paths;
    std::vector<std::optional<InterfaceId>> places;  // Of each next hop. None: it is inactive.
  };

  StatusOr<InterfaceId> Place(const NextHop& hop) const;
  Status AddPath(Group& group, const NextHop& hop, InterfaceId interface);
  void Unpin(const Group& group);
  void Refit(GroupId id);
  void NoteInactive(const NextHop& hop, const Status& why);
  bool IsDown(GroupId id) const;
  void Unlist(GroupId id);
  void Enter(GroupId id, Group group);
  void Vacate(GroupId id);
  void UpdateState(GroupId id);
  void PublishSingle(GroupId id);

  const Interfaces& interfaces_;
  NextHopTable& table_;
  Gateways& gateways_;
  PinnedPaths& pins_;
  IdPool ids_;
  IdPool spare_ids_;
  std::deque<Group> groups_;                  // Up to the highest number so far.
  std::multimap<Target, GroupId> by_target_;  // Two may become alike by a port's new name.
  GroupStates states_;
  uint64_t freed_ = 0;
  size_t hops_ = 0;
  size_t inactive_hops_ = 0;
};

// The groups that a change has taken while staging. It gives them back when it is destroyed.
class HeldGroups {
 public:
  HeldGroups(Groups& groups, Fit fit, Spares spares = Spares::kNone)
      : groups_(groups), fit_(fit), spares_(spares) {}
  ~HeldGroups();

  StatusOr<GroupId> Take(const Target& target);
  StatusOr<Decision> Take(const Action& action);

 private:
  Groups& groups_;
  Fit fit_;
  Spares spares_;
  std::map<Target, GroupId> held_;
};

// Refuses an IPv4 gateway for IPv6 packets.
Status CheckGatewayFamily(const NextHop& hop, bool for_v6);

}  // namespace roost
