#include "lib/route/rib.h"

#include <iterator>
#include <limits>

namespace roost {

template <typename Family>
GroupId Rib<Family>::Set(const Key& key, GroupId group) {
  fib_.Prepare(key.prefix);
  auto route = routes_.try_emplace(key, kNoRoute).first;
  const GroupId old = std::exchange(route->second, group);
  counts_[key.tag] += (group != kNoRoute) - (old != kNoRoute);
  if (group == kNoRoute) route = routes_.erase(route);
  if (old != group) Select(key.prefix, route);
  return old;
}

template <typename Family>
GroupId Rib<Family>::Find(const Key& key) const {
  const auto found = routes_.find(key);
  return found == routes_.end() ? kNoRoute : found->second;
}

template <typename Family>
bool Rib<Family>::Outranks(const Key& a, const Key& b) const {
  if ((a.tag == Tags::kConnected) != (b.tag == Tags::kConnected)) return a.tag == Tags::kConnected;
  return a.metric != b.metric ? a.metric < b.metric : tags_.name(a.tag) < tags_.name(b.tag);
}

template <typename Family>
typename Rib<Family>::Iterator Rib<Family>::Best(const Prefix<Family>& prefix,
                                                 Iterator near) const {
  while (near != routes_.begin() && std::prev(near)->first.prefix == prefix) --near;
  auto best = routes_.end();
  for (; near != routes_.end() && near->first.prefix == prefix; ++near) {
    if (down_[near->second]) continue;
    if (best == routes_.end() || Outranks(near->first, best->first)) best = near;
  }
  return best;
}

template <typename Family>
void Rib<Family>::Select(const Prefix<Family>& prefix, Iterator near) {
  const auto best = Best(prefix, near);
  fib_.Set(prefix, best == routes().end() ? kNoRoute : best->second);
}

// A prefix that covers the address also covers every route between the two in order. So the route
// just before the address either matches, or bounds the length of one that does.
template <typename Family>
typename Rib<Family>::Iterator Rib<Family>::Match(const Address<Family>& address) const {
  for (int length = Family::kBits; length >= 0; --length) {
    auto before = routes_.upper_bound(
        {Prefix<Family>::Of(address, length), std::numeric_limits<uint32_t>::max(), Tags::kMost});
    if (before == routes_.begin()) break;
    const Prefix<Family>& prefix = (--before)->first.prefix;
    if (prefix.Contains(address) && prefix.length <= length) {
      if (const auto best = Best(prefix, before); best != routes_.end()) return best;
      length = prefix.length;
    }
    while (length > 0 && !Prefix<Family>::Of(address, length - 1).Contains(prefix.address)) {
      --length;
    }
  }
  return routes_.end();
}

template <typename Family>
std::optional<RouteKey<Family>> Rib<Family>::Reselect(const GroupSet& changed, const Key& next) {
  constexpr int kSlice = 1024;
  auto route = routes().lower_bound(next);
  for (int i = 0; i < kSlice && route != routes().end(); ++i, ++route) {
    if (changed[route->second]) Select(route->first.prefix, route);
  }
  if (route == routes().end()) return std::nullopt;
  return route->first;
}

template class Rib<Ipv4>;
template class Rib<Ipv6>;

}  // namespace roost
