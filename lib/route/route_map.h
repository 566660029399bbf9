// Routes in order, each with its group.
//
// It is a B-tree for each value of an address's first 16 bits, which halves the depth of a search
// in a full IPv4 table. All the routes of one prefix lie in one tree.
#pragma once

#include <absl/container/btree_map.h>
#include <absl/container/btree_set.h>

#include <cstdint>
#include <iterator>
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

  Prefix<Family> prefix;
  uint32_t metric;
  TagId tag;
};

template <typename Family>
class RouteMap {
 public:
  using Key = RouteKey<Family>;
  using Tree = absl::btree_map<Key, GroupId>;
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
  size_t size() const { return size_; }

  const Tree& TreeOf(const Prefix<Family>& prefix) const { return trees_[NumberOf(prefix)]; }

  // The last route that is not after `key`, or null.
  const Entry* LastUpTo(const Key& key) const {
    const Tree& tree = TreeOf(key.prefix);
    if (const auto after = tree.upper_bound(key); after != tree.begin()) return &*std::prev(after);
    const auto later = used_.lower_bound(NumberOf(key.prefix));
    return later == used_.begin() ? nullptr : &*trees_[*std::prev(later)].rbegin();
  }

  // kNoRoute removes the route. Gives the group that it had, and its place in its tree or the next.
  std::pair<GroupId, typename Tree::const_iterator> Set(const Key& key, GroupId group) {
    const uint16_t number = NumberOf(key.prefix);
    Tree& tree = trees_[number];
    if (tree.empty()) used_.insert(number);
    auto route = tree.try_emplace(key, kNoRoute).first;
    const GroupId old = std::exchange(route->second, group);
    size_ += (group != kNoRoute) - (old != kNoRoute);
    if (group == kNoRoute) route = tree.erase(route);
    if (tree.empty()) used_.erase(number);
    return {old, route};
  }

 private:
  static uint16_t NumberOf(const Prefix<Family>& prefix) {
    return LoadBig<uint16_t>(&prefix.address);
  }

  std::vector<Tree> trees_ = std::vector<Tree>(size_t{1} << 16);
  absl::btree_set<uint16_t> used_;  // The trees that are not empty.
  size_t size_ = 0;
};

}  // namespace roost
