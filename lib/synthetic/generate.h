// Seeded input for tests, benchmarks and the planner.
#pragma once

#include <cstddef>
#include <vector>

#include "lib/base/random.h"
#include "lib/classify/stored_rule.h"
#include "lib/net/flow_key.h"

namespace roost::synthetic {

template <typename Family>
Address<Family> AnyAddress(Random& random) {
  return Address<Family>::FromNumber(Uint128{random()} << 64 | random());
}

template <typename Family>
Address<Family> AddressIn(const Prefix<Family>& prefix, Random& random) {
  const auto host = AnyAddress<Family>(random).number() & ~NetworkMask<Family>(prefix.length);
  return Address<Family>::FromNumber(prefix.address.number() | host);
}

// A TCP or UDP flow. Keys of different numbers differ.
template <typename Family>
FlowKey<Family> NthFlow(uint64_t number) {
  Random random(number);
  FlowKey<Family> key = {AnyAddress<Family>(random), AnyAddress<Family>(random), random(), random(),
                         number % 2 == 0 ? protocol::kTcp : protocol::kUdp};
  StoreRaw(&key, Mix(number));
  return key;
}

// Distinct prefixes in order, with about the Internet's lengths and clustering.
template <typename Family>
std::vector<Prefix<Family>> InternetLikePrefixes(size_t count, Random& random);

// Rules of priorities 1 to `count` that mix hosts, networks, wildcards and port ranges.
template <typename Family>
std::vector<StoredRule> FirewallLikeRules(size_t count, Random& random);

// The same among the networks around these addresses.
template <typename Family>
std::vector<StoredRule> FirewallLikeRules(size_t count, std::span<const Address<Family>> around,
                                          Random& random);

// A flow that the rule's addresses, protocol and ports match.
template <typename Family>
FlowKey<Family> FlowIn(const Match& match, Random& random) {
  const auto address = [&](const std::optional<IpPrefix>& prefix) {
    return prefix ? AddressIn(prefix->As<Family>(), random) : AnyAddress<Family>(random);
  };
  const auto port = [&](const std::optional<PortRange>& stated) -> uint16_t {
    const PortRange range = stated.value_or(PortRange{});
    return range.first + random.Below(range.last - range.first + 1);
  };
  return {address(match.from), address(match.to), port(match.sport), port(match.dport),
          match.protocol.value_or(random.Below(2) == 0 ? protocol::kTcp : protocol::kUdp)};
}

}  // namespace roost::synthetic
