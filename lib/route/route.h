// Routes and actions as operators state them.
#pragma once

#include <compare>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "lib/net/address.h"

namespace roost {

inline constexpr std::string_view kDefaultTag = "static";
inline constexpr std::string_view kConnectedTag = "connected";
inline constexpr std::string_view kKernelTag = "kernel";

inline constexpr size_t kMostPaths = 64;
inline constexpr uint32_t kMostWeight = 65535;
inline constexpr uint16_t kLeastRouteMtu = 68;

enum class RouteType : uint8_t { kUnicast, kBlackhole, kUnreachable, kProhibit };

// How a route with several paths shares flows among them.
enum class Balance : uint8_t { kHash, kTwoChoice };

struct NextHop {
  auto operator<=>(const NextHop&) const = default;

  std::optional<IpAddress> via;  // None: the destination is on the link.
  std::string dev;               // Empty: the port whose subnet holds `via`.
  uint32_t weight = 1;           // Zero, under kTwoChoice: it takes no new flow.
  bool onlink = false;
};

// What a route does with a packet.
struct Target {
  auto operator<=>(const Target&) const = default;

  RouteType type = RouteType::kUnicast;
  std::vector<NextHop> nexthops;
  uint16_t mtu = 0;  // Zero: only the port's holds.
  Balance balance = Balance::kHash;
};

// All of a route but its prefix. Most routes of a table share these with many others.
struct RouteAttributes {
  bool operator==(const RouteAttributes&) const = default;

  Target target;
  uint32_t metric = 0;
  std::string tag;  // Empty: not stated.
};

struct Route : RouteAttributes {
  bool operator==(const Route&) const = default;

  IpPrefix prefix;
};

}  // namespace roost
