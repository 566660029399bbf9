// The routes as configured. It chooses one route for each prefix, and keeps the FIB in step.
//
// A connected route wins, then the lowest metric, then the first tag by name. Routes whose group is
// down are passed over. Only the writer may call anything but fib().Lookup.
#pragma once

#include <bitset>
#include <cstdint>
#include <optional>
#include <vector>

#include "lib/route/fib.h"
#include "lib/route/ids.h"
#include "lib/route/route_map.h"
#include "lib/route/tags.h"

namespace roost {

using GroupSet = std::bitset<kGroupIds>;

template <typename Family>
class Rib {
 public:
  using Key = RouteKey<Family>;
  using Routes = RouteMap<Family>;
  using Entry = typename Routes::Entry;

  Rib(PerFamily<Fib>& fibs, const Tags& tags, const GroupSet& down)
      : Rib(fibs[Family{}], tags, down) {}
  Rib(Fib<Family>& fib, const Tags& tags, const GroupSet& down)
      : fib_(fib), tags_(tags), down_(down), counts_(Tags::kMost) {}

  // kNoRoute removes the route. Returns the group that it had.
  GroupId Set(const Key& key, GroupId group);
  GroupId Find(const Key& key) const;

  // The route that forwards `address`, or null.
  const Entry* Match(const Address<Family>& address) const;

  // Chooses again for the prefixes that have a route in `changed`. Looks at a slice of the routes
  // from `next` on, and returns where to go on.
  std::optional<Key> Reselect(const GroupSet& changed, const Key& next);

  const Routes& routes() const { return routes_; }
  size_t count(TagId tag) const { return counts_[tag]; }
  Fib<Family>& fib() const { return fib_; }

 private:
  using Place = typename Routes::Tree::const_iterator;

  // `near` is a route of the prefix, or the first after them in its tree.
  const Entry* Best(const Prefix<Family>& prefix, Place near) const;
  const Entry* Best(const Key& route) const;
  void Select(const Prefix<Family>& prefix, const Entry* best);
  bool Outranks(const Key& a, const Key& b) const;

  Fib<Family>& fib_;
  const Tags& tags_;
  const GroupSet& down_;
  Routes routes_;
  std::vector<size_t> counts_;
};

}  // namespace roost
