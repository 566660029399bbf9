#include "lib/route/rib.h"

#include <iterator>
#include <limits>

namespace roost {

template <typename Family>
GroupId Rib<Family>::Set(const Key& key, GroupId group) {
  fib_.Prepare(key.prefix);
  const auto [old, near] = routes_.Set(key, group);
  counts_[key.tag] += (group != kNoRoute) - (old != kNoRoute);
  if (old != group) Select(key.prefix, Best(key.prefix, near));
  return old;
}

template <typename Family>
GroupId Rib<Family>::Find(const Key& key) const {
  const auto& tree = routes_.TreeOf(key.prefix);
  const auto found = tree.find(key);
  return found == tree.end() ? kNoRoute : found->second;
}

template <typename Family>
bool Rib<Family>::Outranks(const Key& a, const Key& b) const {
  if ((a.tag == Tags::kConnected) != (b.tag == Tags::kConnected)) return a.tag == Tags::kConnected;
  return a.metric != b.metric ? a.metric < b.metric : tags_.name(a.tag) < tags_.name(b.tag);
}

template <typename Family>
const typename Rib<Family>::Entry* Rib<Family>::Best(const Prefix<Family>& prefix,
                                                     Place near) const {
  const auto& tree = routes_.TreeOf(prefix);
  while (near != tree.begin() && std::prev(near)->first.prefix == prefix) --near;
  const Entry* best = nullptr;
  for (; near != tree.end() && near->first.prefix == prefix; ++near) {
    if (down_[near->second]) continue;
    if (best == nullptr || Outranks(near->first, best->first)) best = &*near;
  }
  return best;
}

template <typename Family>
const typename Rib<Family>::Entry* Rib<Family>::Best(const Key& route) const {
  return Best(route.prefix, routes_.TreeOf(route.prefix).lower_bound(route));
}

template <typename Family>
void Rib<Family>::Select(const Prefix<Family>& prefix, const Entry* best) {
  fib_.Set(prefix, best == nullptr ? kNoRoute : best->second);
}

// A prefix that covers the address also covers every route between the two in order. So the route
// just before the address either matches, or bounds the length of one that does.
template <typename Family>
const typename Rib<Family>::Entry* Rib<Family>::Match(const Address<Family>& address) const {
  for (int length = Family::kBits; length >= 0; --length) {
    const Entry* const before = routes_.LastUpTo(
        {Prefix<Family>::Of(address, length), std::numeric_limits<uint32_t>::max(), Tags::kMost});
    if (before == nullptr) break;
    const Prefix<Family>& prefix = before->first.prefix;
    if (prefix.Contains(address) && prefix.length <= length) {
      if (const Entry* const best = Best(before->first)) return best;
      length = prefix.length;
    }
    while (length > 0 && !Prefix<Family>::Of(address, length - 1).Contains(prefix.address)) {
      --length;
    }
  }
  return nullptr;
}

template <typename Family>
std::optional<RouteKey<Family>> Rib<Family>::Reselect(const GroupSet& changed, const Key& next) {
  constexpr int kSlice = 1024;
  auto route = routes_.From(next);
  for (int i = 0; i < kSlice && route != routes().end(); ++i, ++route) {
    if (changed[route->second]) Select(route->first.prefix, Best(route->first));
  }
  if (route == routes().end()) return std::nullopt;
  return route->first;
}

template class Rib<Ipv4>;
template class Rib<Ipv6>;

}  // namespace roost
