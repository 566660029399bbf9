// Routes from JSON: the records of `ip -j route` and of `roostctl --json`, and in any other JSON
// each string that is a prefix with its length.
#pragma once

#include "lib/formats/routes/route_file.h"
#include "lib/formats/text/json_reader.h"

namespace roost {

// A column's name is a key. A number is a place in each innermost array; 1 also takes all the
// strings of an array that is the whole value.
std::unique_ptr<RouteReader> NewJsonRouteReader(Input& input,
                                                const std::optional<ColumnChoice>& column);

}  // namespace roost
