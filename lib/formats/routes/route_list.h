// Routes in text: prefix lists, tables, update streams, and the output of `ip route`.
#pragma once

#include <memory>

#include "lib/formats/routes/route_file.h"

namespace roost {

std::unique_ptr<RouteReader> NewRouteListReader(Input& input);

}  // namespace roost
