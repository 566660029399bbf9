// Routes in order, each with its group in two versions of the table.
//
// It is a B-tree for each value of an address's first 16 bits, which halves the depth of a search
// in a full IPv4 table. All the routes of one prefix lie in one tree.
#pragma once

#include <absl/container/btree_map.h>
#include <absl/container/btree_set.h>

#include <array>
#include <bitset>
#include <cstdint>
#include <iterator>
#include <optional>
#include <tuple>
#include <vector>

#include "lib/net/address.h"
#include "lib/route/ids.h"

namespace roost {

template <typename Family>
struct RouteKey {
  bool operator==(const RouteKey&) const = default;

  bool operator<(const RouteKey& other) const {
    if constexpr (!Family::kIsV6) {
      const auto place = [](const RouteKey& key) {
        return Uint128{uint64_t{key.prefix.address.number()} << 8 | key.prefix.length} << 64 |
               key.Rest();
      };
      return place(*this) < place(other);
    } else {
      if (prefix.address != other.prefix.address) [[likely]]
        return prefix.address.number() < other.prefix.address.number();
      return std::pair(prefix.length, Rest()) < std::pair(other.prefix.length, other.Rest());
    }
  }
  uint64_t Rest() const { return uint64_t{metric} << 16 | tag; }

  // Has the B-tree search its nodes from the front, which mispredicts less than halving.
  using absl_btree_prefer_linear_node_search = std::true_type;

  RouteKey() = default;
  RouteKey(const Prefix<Family>& of, uint32_t its_metric, TagId its_tag)
      : prefix(of), tag(its_tag), metric(its_metric) {}

  // In the order that leaves the least padding.
  Prefix<Family> prefix;
  TagId tag;
  uint32_t metric;
};

template <typename Family>
class RouteMap {
 public:
  using Key = RouteKey<Family>;
  using Sides = std::array<GroupId, 2>;
  using Tree = absl::btree_map<Key, Sides>;
  using Entry = typename Tree::value_type;

  // Any change of the map invalidates it.
  class Iterator {
   public:
    Iterator(const RouteMap& map, const Key& from)
        : map_(&map), tree_(NumberOf(from.prefix)), at_(map.trees_[tree_].lower_bound(from)) {
      LeaveEnd();
    }

    const Entry& operator*() const { return *at_; }
    const Entry* operator->() const { return &*at_; }
    typename Tree::const_iterator place() const { return at_; }
    bool operator==(std::default_sentinel_t /*end*/) const {
      return at_ == map_->trees_[tree_].end();
    }
    void operator++() {
      ++at_;
      LeaveEnd();
    }

   private:
    void LeaveEnd() {
      if (at_ != map_->trees_[tree_].end()) return;
      const auto next = map_->used_.upper_bound(tree_);
      if (next != map_->used_.end()) at_ = map_->trees_[tree_ = *next].begin();
    }

    const RouteMap* map_;
    uint16_t tree_;
    typename Tree::const_iterator at_;
  };

  Iterator From(const Key& key) const { return {*this, key}; }
  Iterator begin() const { return From({}); }
  std::default_sentinel_t end() const { return {}; }

  const Tree& TreeOf(const Prefix<Family>& prefix) const { return trees_[NumberOf(prefix)]; }

  // The last route that is not after `key`, or null.
  const Entry* LastUpTo(const Key& key) const {
    const Tree& tree = TreeOf(key.prefix);
    if (const auto after = tree.upper_bound(key); after != tree.begin()) return &*std::prev(after);
    const auto later = used_.lower_bound(NumberOf(key.prefix));
    return later == used_.begin() ? nullptr : &*trees_[*std::prev(later)].rbegin();
  }

  // False if the prefix surely has one route at most.
  bool MayHaveRivals(const Prefix<Family>& prefix) const { return contested_[NumberOf(prefix)]; }

  // Calls change(sides). A route that is on neither side is not kept. Gives its place in its tree,
  // or the next.
  template <typename Change>
  typename Tree::const_iterator Update(const Key& key, const Change& change) {
    const uint16_t number = NumberOf(key.prefix);
    Tree& tree = trees_[number];
    if (tree.empty()) used_.insert(number);
    auto [route, is_new] = tree.try_emplace(key, Sides{});
    if (is_new && HasRival(tree, route)) contested_.set(number);
    change(route->second);
    if (IsAbsent(route->second)) route = tree.erase(route);
    if (tree.empty()) Forget(number);
    return route;
  }

  // The same with change(key, sides), for up to `most` routes of one tree from `from` on. Gives the
  // next key of that tree.
  template <typename Change>
  std::optional<Key> UpdateSome(const Key& from, size_t most, const Change& change) {
    Tree& tree = trees_[NumberOf(from.prefix)];
    auto route = tree.lower_bound(from);
    for (size_t i = 0; i < most && route != tree.end(); ++i) {
      change(route->first, route->second);
      route = IsAbsent(route->second) ? tree.erase(route) : std::next(route);
    }
    if (tree.empty()) Forget(NumberOf(from.prefix));
    return route == tree.end() ? std::nullopt : std::optional(route->first);
  }

  static uint16_t NumberOf(const Prefix<Family>& prefix) {
    return LoadBig<uint16_t>(&prefix.address);
  }

 private:
  static constexpr size_t kTrees = size_t{1} << 16;

  static bool IsAbsent(const Sides& sides) { return (sides[0] | sides[1]) == kNoRoute; }

  static bool HasRival(const Tree& tree, typename Tree::const_iterator route) {
    const auto next = std::next(route);
    return (route != tree.begin() && std::prev(route)->first.prefix == route->first.prefix) ||
           (next != tree.end() && next->first.prefix == route->first.prefix);
  }

  void Forget(uint16_t number) {
    used_.erase(number);
    contested_.reset(number);
  }

  std::vector<Tree> trees_ = std::vector<Tree>(kTrees);
  absl::btree_set<uint16_t> used_;  // The trees that are not empty.
  std::bitset<kTrees> contested_;   // Those of them in which a prefix has had several routes.
};

}  // namespace roost
