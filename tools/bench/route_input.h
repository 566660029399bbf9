// The routes that `route` and `forward` work on.
#pragma once

#include <vector>

#include "lib/base/pages.h"
#include "lib/base/random.h"
#include "lib/net/address.h"
#include "lib/route/ids.h"
#include "tools/bench/harness.h"

namespace roost::bench {

template <typename Family>
struct NumberedRoute {
  Prefix<Family> prefix;
  GroupId hop;  // From 1 to kNextHops; kNoRoute withdraws.
};

template <typename Family>
using RouteList = std::vector<NumberedRoute<Family>>;

// Distinct prefixes from the files, or generated ones if there are no files.
StatusOr<PerFamily<RouteList>> ReadTables(const std::vector<std::string>& files);

// The file's updates, or sampled prefixes that are withdrawn and added again. Each changes the
// table: an announcement brings another next hop, and a withdrawal of nothing is left out.
template <typename Family>
StatusOr<RouteList<Family>> ReadUpdates(const std::string& file, const RouteList<Family>& table);

// With 200,000 routes of the lengths that real routers have and collectors do not.
template <typename Family>
RouteList<Family> WithHostRoutes(RouteList<Family> table);

// Each picks a prefix uniformly, and then a point in it.
template <typename Family>
PageArray<Address<Family>> AddressesInside(const RouteList<Family>& table);

}  // namespace roost::bench
