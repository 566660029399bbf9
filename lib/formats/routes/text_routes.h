// Reads routes from text, whose first line tells the format.
#pragma once

#include "lib/formats/routes/route_file.h"

namespace roost {

std::unique_ptr<RouteReader> NewTextRouteReader(Input& input, BgpView& view,
                                                const std::optional<ColumnChoice>& column);

}  // namespace roost
