// What libFuzzer feeds. Besides what the sanitizers find, a broken expectation aborts.
#pragma once

#include <fmt/core.h>

#include <cstdlib>
#include <string_view>

namespace roost::fuzz {

using Target = void(std::string_view input);
Target RouteLists, Mrt, Rules, Netlink, Packets, Offloads, Api;
Target Delegations, Bgpdump, Ipset, Bird, JsonRoutes, Pcapng, SlowProtocols;

inline void Expect(bool holds, std::string_view what) {
  if (holds) return;
  fmt::print(stderr, "expected: {}\n", what);
  std::abort();
}

}  // namespace roost::fuzz
