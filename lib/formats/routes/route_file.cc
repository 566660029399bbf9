#include "lib/formats/routes/route_file.h"

#include <algorithm>
#include <iterator>

#include "lib/base/text.h"
#include "lib/formats/routes/json_routes.h"
#include "lib/formats/routes/mrt.h"
#include "lib/formats/routes/text_routes.h"
#include "lib/formats/text/text_decoder.h"

namespace roost {

StatusOr<ColumnChoice> ColumnChoice::Parse(std::string_view text) {
  if (text.find_first_not_of("0123456789") != std::string_view::npos)
    return ColumnChoice{std::string(text)};
  ASSIGN_OR_RETURN(const size_t number, ParseNumber(text, "--column", 1, UINT16_MAX));
  return ColumnChoice{"", number};
}

StatusOr<std::unique_ptr<RouteReader>> OpenRoutes(Input& input, BgpView& view,
                                                  const std::optional<ColumnChoice>& column) {
  const StatusOr<std::string_view> start = input.Peek(1024);
  if (!start.ok()) return At(input.name(), start.status());
  if (!LooksLikeText(*start)) {
    if (!LooksLikeMrt(*start))
      return Invalid("{}:1: this is neither text nor MRT; {}", input.name(), kEncodingAdvice);
    if (column) return Invalid("{}: this is MRT, which has no --column", input.name());
    return NewMrtReader(input, view);
  }
  if (!LooksLikeJson(*start)) return NewTextRouteReader(input, view, column);
  if (view.only_peer())
    return Invalid("{}: --peer needs routes of BGP, and this is JSON", input.name());
  return NewJsonRouteReader(input, column);
}

StatusOr<std::vector<RouteRecord>> ReadAllRoutes(Input& input, BgpView& view,
                                                 const std::optional<ColumnChoice>& column) {
  ASSIGN_OR_RETURN(const std::unique_ptr<RouteReader> reader, OpenRoutes(input, view, column));
  std::vector<RouteRecord> all;
  for (std::vector<RouteRecord> some;;) {
    ASSIGN_OR_RETURN(const bool more, reader->Read(some));
    if (!more) return all;
    std::ranges::move(some, std::back_inserter(all));
  }
}

}  // namespace roost
