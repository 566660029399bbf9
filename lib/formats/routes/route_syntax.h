// Routes in the words of iproute2.
#pragma once

#include <string>
#include <string_view>

#include "lib/base/status.h"
#include "lib/base/text.h"
#include "lib/route/route.h"

namespace roost {

std::string_view ToString(Balance balance);
StatusOr<Balance> ParseBalance(std::string_view word);

std::string_view ToString(RouteType type);
StatusOr<RouteType> ParseRouteType(std::string_view word);

// What follows `route add`. It need not name a next hop.
StatusOr<Route> ParseRoute(std::string_view text);

// A route as `ip route` or `route show` prints it.
struct ListedRoute {
  Route route;
  bool foreign = false;  // Local, broadcast, connected, link-scoped or in another table.
};
StatusOr<ListedRoute> ParseListedRoute(std::string_view text);

// Whether a route can start with this word, or go on with it after its prefix.
bool StartsRoute(std::string_view word);
bool ContinuesRoute(std::string_view word);

// `GW [dev PORT] [onlink]`
StatusOr<NextHop> ParseGateway(Words& words);

// Refuses what no route can be, whatever the ports are.
Status CheckTarget(const Target& target);

// "via 192.0.2.9 dev lan"
std::string FormatNextHop(const NextHop& hop, bool for_v6);

// On one line, as the state file holds it: "blackhole", or "nexthop via GW dev PORT weight 1 ...".
std::string FormatTarget(const Target& target);
StatusOr<Target> ParseTarget(std::string_view text);

// A route with several paths takes a further line for each.
// `flows` is empty, or has the pinned ones of each path.
std::string FormatRoute(const Route& route, std::string_view remark = "",
                        std::span<const uint64_t> flows = {});

}  // namespace roost
