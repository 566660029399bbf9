// MRT files (RFC 6396, 8050): table dumps of both versions, and BGP updates. Unicast routes count.
#pragma once

#include <memory>
#include <string_view>

#include "lib/formats/routes/bgp_view.h"
#include "lib/formats/routes/route_file.h"

namespace roost {

bool LooksLikeMrt(std::string_view start);

std::unique_ptr<RouteReader> NewMrtReader(Input& input, BgpView& view);

}  // namespace roost
