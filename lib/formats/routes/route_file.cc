#include "lib/formats/routes/route_file.h"

#include <algorithm>
#include <iterator>

#include "lib/formats/routes/mrt.h"
#include "lib/formats/routes/route_list.h"
#include "lib/formats/text/line_reader.h"

namespace roost {

StatusOr<std::unique_ptr<RouteReader>> OpenRoutes(Input& input, BgpView& view) {
  const StatusOr<std::string_view> start = input.Peek(256);
  if (!start.ok()) return At(input.name(), start.status());
  if (LooksLikeText(*start)) {
    if (view.only_peer())
      return Invalid("{}: --peer needs an MRT file, and this is text", input.name());
    return NewRouteListReader(input);
  }
  if (LooksLikeMrt(*start)) return NewMrtReader(input, view);
  return Invalid("{}: this is neither text nor MRT", input.name());
}

StatusOr<std::vector<RouteRecord>> ReadAllRoutes(Input& input, BgpView& view) {
  ASSIGN_OR_RETURN(const std::unique_ptr<RouteReader> reader, OpenRoutes(input, view));
  std::vector<RouteRecord> all;
  for (std::vector<RouteRecord> some;;) {
    ASSIGN_OR_RETURN(const bool more, reader->Read(some));
    if (!more) return all;
    std::ranges::move(some, std::back_inserter(all));
  }
}

}  // namespace roost
