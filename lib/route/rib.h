// The routes as configured. It chooses one route for each prefix, and keeps the FIB in step.
//
// A connected route wins, then the lowest metric, then the first tag by name. A route whose group
// is down is passed over, and one whose group is silent comes after the others of its prefix.
//
// Like the FIB it can hold a draft beside the live routes. Set and Reselect go on meanwhile, and
// reach both. Only the writer may call anything but fib().Lookup.
#pragma once

#include <absl/container/btree_map.h>
#include <absl/functional/function_ref.h>

#include <array>
#include <bitset>
#include <cstdint>
#include <optional>

#include "lib/route/fib.h"
#include "lib/route/ids.h"
#include "lib/route/route_map.h"
#include "lib/route/tags.h"

namespace roost {

using GroupSet = std::bitset<kGroupIdsWithSpares>;

struct GroupStates {
  GroupId LeafOf(GroupId id) const { return IsSpare(id) ? lent.at(id) : id; }

  absl::btree_map<GroupId, GroupId>
      lent;         // To each spare group in a table: the number in its leaves.
  GroupSet down;    // No path has link.
  GroupSet silent;  // No path that has link has a gateway that answers.
};

template <typename Family>
class Rib {
 public:
  using Key = RouteKey<Family>;
  using Entry = std::pair<Key, GroupId>;

  // Gets a route, its live group and its other one. kNoRoute: it is not on that side.
  using Visit = absl::FunctionRef<void(const Key&, GroupId, GroupId)>;

  struct Census {
    size_t routes = 0;
    std::array<size_t, Tags::kIds> by_tag{};
  };

  Rib(PerFamily<Fib>& fibs, const Tags& tags, const GroupStates& states)
      : Rib(fibs[Family{}], tags, states) {}
  Rib(Fib<Family>& fib, const Tags& tags, const GroupStates& states)
      : fib_(fib), tags_(tags), states_(states) {}

  // kNoRoute removes the route. Returns the group that it had. The route must not be one that a
  // draft has changed. If this throws std::bad_alloc, it has changed nothing.
  GroupId Set(const Key& key, GroupId group);
  GroupId Find(const Key& key) const;

  // The route that forwards `address`.
  std::optional<Entry> Match(const Address<Family>& address) const;

  // Calls visit(key, group) for the live routes among the next `most`, until it gives false.
  // Returns where to go on.
  template <typename Take>
  std::optional<Key> ListSome(const Key& from, size_t most, const Take& visit) const {
    auto route = routes_.From(from);
    for (size_t i = 0; i < most && route != routes_.end(); ++i, ++route) {
      if (route->second[live_] != kNoRoute && !visit(route->first, route->second[live_]))
        return std::nullopt;
    }
    return route == routes_.end() ? std::nullopt : std::optional(route->first);
  }

  // The keys of all the tag's routes, live and drafted. Null once it has had too many to keep a
  // second time, until it has none.
  const absl::btree_set<Key>* KeysOf(TagId tag) const {
    return is_large_[tag] ? nullptr : &keys_by_tag_[tag];
  }

  // Chooses again for the prefixes that have a route in `changed`. Looks at a slice of the routes
  // from `next` on, and returns where to go on. After std::bad_alloc, repeat the slice.
  std::optional<Key> Reselect(const GroupSet& changed, const Key& next);

  // A draft's steps are the FIB's. SetDraft returns the group that the route had in the draft.
  Task<> Begin(Pacer& pacer);
  GroupId SetDraft(const Key& key, GroupId group);
  void Commit();
  void Abandon();

  // Visits some of the routes in which the draft differs, and returns where to go on.
  std::optional<Key> SomeDifferences(const Key& from, Visit visit) const;

  // Forgets the side that has lost, and visits each route in which it differed.
  Task<> Settle(Pacer& pacer, Visit visit);

  // Gives the routes of spare groups the numbers that their leaves have, and visits each. There is
  // no draft.
  Task<> LeaveSpares(Pacer& pacer, absl::FunctionRef<void(GroupId)> visit);

  // All the steps at once, around the SetDrafts of `draft`.
  void Rebuild(absl::FunctionRef<void()> draft);

  bool drafting() const { return drafting_; }
  const Census& census() const { return censuses_[live_]; }
  Fib<Family>& fib() const { return fib_; }

 private:
  using Routes = RouteMap<Family>;
  using Place = typename Routes::Tree::const_iterator;
  using Sided = typename Routes::Entry;

  static constexpr size_t kSlice = 1024;

  // `near` is a route of the prefix, or the first after them in its tree.
  const Sided* Best(const Prefix<Family>& prefix, Place near, int side) const;
  GroupId BestGroup(const Prefix<Family>& prefix, Place near, int side) const;
  Place PlaceOf(const Key& key) const { return routes_.TreeOf(key.prefix).lower_bound(key); }
  void Select(const Prefix<Family>& prefix, Place near);
  bool Outranks(const Sided& a, const Sided& b, int side) const;
  void Count(int side, TagId tag, GroupId before, GroupId after);
  void List(const Key& key);

  Fib<Family>& fib_;
  const Tags& tags_;
  const GroupStates& states_;
  Routes routes_;
  int live_ = 0;  // Which side.
  bool drafting_ = false;
  std::array<Census, 2> censuses_;
  std::vector<absl::btree_set<Key>> keys_by_tag_ = std::vector<absl::btree_set<Key>>(Tags::kIds);
  std::bitset<Tags::kIds> is_large_;
  absl::btree_map<uint16_t, Key> drafted_;  // The first route that the draft changed in each tree.
};

}  // namespace roost
