#include "lib/route/rib.h"

#include <iterator>
#include <limits>

namespace roost {

template <typename Family>
void Rib<Family>::Count(int side, TagId tag, GroupId before, GroupId after) {
  const int gained = (after != kNoRoute) - (before != kNoRoute);
  censuses_[side].routes += gained;
  censuses_[side].by_tag[tag] += gained;
}

// Call it before the route is counted.
template <typename Family>
void Rib<Family>::List(const Key& key) {
  constexpr size_t kMostListed = 1024;
  if (is_large_[key.tag]) {
    if (census().by_tag[key.tag] != 0 || (drafting_ && censuses_[1 - live_].by_tag[key.tag] != 0))
      return;
    is_large_.reset(key.tag);
  }
  absl::btree_set<Key>& keys = keys_by_tag_[key.tag];
  keys.insert(key);
  if (keys.size() <= kMostListed) return;
  keys.clear();
  is_large_.set(key.tag);
}

template <typename Family>
GroupId Rib<Family>::Set(const Key& key, GroupId group) {
  fib_.Prepare(key.prefix);
  fib_.MakeRoom(key.prefix);
  GroupId old = kNoRoute;
  const Place near = routes_.Update(key, [&](auto& sides) {
    old = sides[live_];
    sides = {group, group};
  });
  if (group != kNoRoute) List(key);
  if (group == kNoRoute) keys_by_tag_[key.tag].erase(key);
  Count(live_, key.tag, old, group);
  if (drafting_) Count(1 - live_, key.tag, old, group);
  if (old == group) return old;
  if (routes_.MayHaveRivals(key.prefix)) {
    Select(key.prefix, near);
  } else {
    fib_.Set(key.prefix, states_.down[group] ? kNoRoute : states_.LeafOf(group));
  }
  return old;
}

template <typename Family>
GroupId Rib<Family>::Find(const Key& key) const {
  const auto& tree = routes_.TreeOf(key.prefix);
  const auto found = tree.find(key);
  return found == tree.end() ? kNoRoute : found->second[live_];
}

template <typename Family>
bool Rib<Family>::Outranks(const Sided& a, const Sided& b, int side) const {
  const auto rank = [&](const Sided& route) {
    return std::tuple(states_.silent[route.second[side]], route.first.tag != Tags::kConnected,
                      route.first.metric, std::string_view(tags_.name(route.first.tag)));
  };
  return rank(a) < rank(b);
}

template <typename Family>
const typename Rib<Family>::Sided* Rib<Family>::Best(const Prefix<Family>& prefix, Place near,
                                                     int side) const {
  const auto& tree = routes_.TreeOf(prefix);
  while (near != tree.begin() && std::prev(near)->first.prefix == prefix) --near;
  const Sided* best = nullptr;
  for (; near != tree.end() && near->first.prefix == prefix; ++near) {
    if (near->second[side] == kNoRoute || states_.down[near->second[side]]) continue;
    if (best == nullptr || Outranks(*near, *best, side)) best = &*near;
  }
  return best;
}

template <typename Family>
GroupId Rib<Family>::BestGroup(const Prefix<Family>& prefix, Place near, int side) const {
  const Sided* const best = Best(prefix, near, side);
  return best == nullptr ? kNoRoute : states_.LeafOf(best->second[side]);
}

template <typename Family>
void Rib<Family>::Select(const Prefix<Family>& prefix, Place near) {
  fib_.Set(prefix, BestGroup(prefix, near, live_),
           drafting_ ? BestGroup(prefix, near, 1 - live_) : kNoRoute);
}

// A prefix that covers the address also covers every route between the two in order. So the route
// just before the address either matches, or bounds the length of one that does.
template <typename Family>
auto Rib<Family>::Match(const Address<Family>& address) const -> std::optional<Entry> {
  for (int length = Family::kBits; length >= 0; --length) {
    const Sided* const before = routes_.LastUpTo(
        {Prefix<Family>::Of(address, length), std::numeric_limits<uint32_t>::max(), Tags::kIds});
    if (before == nullptr) break;
    const Prefix<Family>& prefix = before->first.prefix;
    if (prefix.Contains(address) && prefix.length <= length) {
      if (const Sided* const best = Best(prefix, PlaceOf(before->first), live_))
        return Entry(best->first, best->second[live_]);
      length = prefix.length;
    }
    while (length > 0 && !Prefix<Family>::Of(address, length - 1).Contains(prefix.address)) {
      --length;
    }
  }
  return std::nullopt;
}

template <typename Family>
std::optional<RouteKey<Family>> Rib<Family>::Reselect(const GroupSet& changed, const Key& next) {
  auto route = routes_.From(next);
  for (size_t i = 0; i < kSlice && route != routes_.end(); ++i, ++route) {
    if (changed[route->second[0]] || changed[route->second[1]])
      Select(route->first.prefix, route.place());
  }
  if (route == routes_.end()) return std::nullopt;
  return route->first;
}

template <typename Family>
Task<> Rib<Family>::Begin(Pacer& pacer) {
  co_await fib_.Begin(pacer);
  censuses_[1 - live_] = census();
  drafting_ = true;
}

template <typename Family>
GroupId Rib<Family>::SetDraft(const Key& key, GroupId group) {
  const int side = 1 - live_;
  Key& first = drafted_.try_emplace(drafted_.end(), Routes::NumberOf(key.prefix), key)->second;
  if (key < first) first = key;
  GroupId old = kNoRoute;
  const Place near =
      routes_.Update(key, [&](auto& sides) { old = std::exchange(sides[side], group); });
  if (group != kNoRoute) List(key);
  Count(side, key.tag, old, group);
  fib_.SetDraft(key.prefix, BestGroup(key.prefix, near, side));
  return old;
}

template <typename Family>
void Rib<Family>::Commit() {
  fib_.Commit();
  live_ = 1 - live_;
  drafting_ = false;
}

template <typename Family>
void Rib<Family>::Abandon() {
  fib_.Abandon();
  drafting_ = false;
}

template <typename Family>
std::optional<RouteKey<Family>> Rib<Family>::SomeDifferences(const Key& from, Visit visit) const {
  const auto drafted = drafted_.lower_bound(Routes::NumberOf(from.prefix));
  if (drafted == drafted_.end()) return std::nullopt;
  const Key start = std::max(from, drafted->second);
  const auto& tree = routes_.TreeOf(start.prefix);
  auto route = tree.lower_bound(start);
  for (size_t i = 0; i < kSlice && route != tree.end(); ++i, ++route) {
    const auto& [key, sides] = *route;
    if (sides[0] != sides[1]) visit(key, sides[live_], sides[1 - live_]);
  }
  if (route != tree.end()) return route->first;
  const auto next = std::next(drafted);
  return next == drafted_.end() ? std::nullopt : std::optional(next->second);
}

template <typename Family>
Task<> Rib<Family>::Settle(Pacer& pacer, Visit visit) {
  const auto settle = [&](const Key& key, auto& sides) {
    if (sides[0] != sides[1])
      visit(key, sides[live_], std::exchange(sides[1 - live_], sides[live_]));
    if (sides[live_] == kNoRoute) keys_by_tag_[key.tag].erase(key);
  };
  for (const auto& tree : drafted_) {
    for (std::optional next = tree.second; next;) {
      next = routes_.UpdateSome(*next, kSlice, settle);
      co_await pacer.Step(next ? Pacer::kMany : 16);
    }
  }
  drafted_.clear();
  co_await fib_.Settle(pacer);
}

template <typename Family>
Task<> Rib<Family>::LeaveSpares(Pacer& pacer, absl::FunctionRef<void(GroupId)> visit) {
  const auto renumber = [&](const Key& /*key*/, auto& sides) {
    if (!IsSpare(sides[0])) return;
    visit(sides[0]);
    sides.fill(states_.LeafOf(sides[0]));
  };
  for (std::optional next = Key{}; next;) {
    std::array<Key, Pacer::kMany> keys;
    size_t count = 0;
    next = ListSome(*next, keys.size(), [&](const Key& key, GroupId group) {
      if (IsSpare(group)) keys[count++] = key;
      return true;
    });
    for (const Key& key : std::span(keys).first(count)) routes_.UpdateSome(key, 1, renumber);
    co_await pacer.Step(Pacer::kMany);
  }
}

template <typename Family>
void Rib<Family>::Rebuild(absl::FunctionRef<void()> draft) {
  Pacer at_once;
  Begin(at_once).RunNow();
  draft();
  fib_.Build(at_once).RunNow();
  Commit();
  Settle(at_once, [](const Key& /*key*/, GroupId /*kept*/, GroupId /*lost*/) {}).RunNow();
}

template class Rib<Ipv4>;
template class Rib<Ipv6>;

}  // namespace roost
