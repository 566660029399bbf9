// The JSON objects that are whole routes.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "lib/formats/json.h"
#include "lib/formats/routes/route_syntax.h"

namespace roost {

// All of such an object but its prefix, which many share.
class JsonRouteForm {
 public:
  // Whether a key of an object may hold the route's prefix.
  static bool IsPrefixKey(std::string_view key) { return key == "dst" || key == "prefix"; }

  // Gives nothing for any other object.
  static StatusOr<std::optional<JsonRouteForm>> Recognise(const Json& object);

  StatusOr<ListedRoute> With(std::string_view prefix) const;
  std::string_view name() const { return attributes_ ? "roostctl --json" : "ip -j route"; }

 private:
  std::optional<RouteAttributes> attributes_;
  bool foreign_ = false;

  // Else the words of `ip route` around the prefix.
  std::string before_;
  std::string after_;
};

}  // namespace roost
