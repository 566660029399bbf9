// The routes as configured. It chooses one route for each prefix, and keeps the FIB in step.
//
// A connected route wins, then the lowest metric, then the first tag by name. Routes whose group is
// down are passed over. Only the writer may call anything but fib().Lookup.
#pragma once

#include <absl/container/btree_map.h>

#include <bitset>
#include <cstdint>
#include <optional>
#include <tuple>
#include <vector>

#include "lib/route/fib.h"
#include "lib/route/ids.h"
#include "lib/route/tags.h"

namespace roost {

using GroupSet = std::bitset<kGroupIds>;

template <typename Family>
struct RouteKey {
  bool operator==(const RouteKey&) const = default;

  // In one comparison, mostly, since a search makes dozens.
  bool operator<(const RouteKey& other) const {
    if (prefix.address != other.prefix.address) [[likely]]
      return prefix.address.number() < other.prefix.address.number();
    return std::tie(prefix.length, metric, tag) <
           std::tie(other.prefix.length, other.metric, other.tag);
  }

  // Has the B-tree search its nodes from the front, which mispredicts less than halving.
  using absl_btree_prefer_linear_node_search = std::true_type;

  Prefix<Family> prefix;
  uint32_t metric;
  TagId tag;
};

template <typename Family>
class Rib {
 public:
  using Key = RouteKey<Family>;
  using Routes = absl::btree_map<Key, GroupId>;
  using Iterator = typename Routes::const_iterator;

  Rib(PerFamily<Fib>& fibs, const Tags& tags, const GroupSet& down)
      : Rib(fibs[Family{}], tags, down) {}
  Rib(Fib<Family>& fib, const Tags& tags, const GroupSet& down)
      : fib_(fib), tags_(tags), down_(down), counts_(Tags::kMost) {}

  // kNoRoute removes the route. Returns the group that it had.
  GroupId Set(const Key& key, GroupId group);
  GroupId Find(const Key& key) const;

  // The route that forwards `address`, or routes().end().
  Iterator Match(const Address<Family>& address) const;

  // Chooses again for the prefixes that have a route in `changed`. Looks at a slice of the routes
  // from `next` on, and returns where to go on.
  std::optional<Key> Reselect(const GroupSet& changed, const Key& next);

  const Routes& routes() const { return routes_; }
  size_t count(TagId tag) const { return counts_[tag]; }
  Fib<Family>& fib() const { return fib_; }

 private:
  // `near` is a route of the prefix, or the first after them.
  Iterator Best(const Prefix<Family>& prefix, Iterator near) const;
  void Select(const Prefix<Family>& prefix, Iterator near);
  bool Outranks(const Key& a, const Key& b) const;

  Fib<Family>& fib_;
  const Tags& tags_;
  const GroupSet& down_;
  Routes routes_;
  std::vector<size_t> counts_;
};

}  // namespace roost
