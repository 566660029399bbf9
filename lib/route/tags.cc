#include "lib/route/tags.h"

#include <algorithm>

#include "lib/base/text.h"
#include "lib/route/route.h"

namespace roost {

Tags::Tags() : tags_{{std::string(kConnectedTag), 1}} {}

std::optional<TagId> Tags::Find(std::string_view name) const {
  const auto found = std::ranges::find(tags_, name, &Tag::name);
  if (found == tags_.end()) return std::nullopt;
  return found - tags_.begin();
}

StatusOr<TagId> Tags::Acquire(std::string_view name) {
  RETURN_IF_ERROR(CheckName(name, "the tag"));
  std::optional<TagId> id = Find(name);
  if (!id) {
    id = std::ranges::find(tags_, 0U, &Tag::references) - tags_.begin();
    if (*id == kIds) return TooMany();
    if (*id == tags_.size()) tags_.emplace_back();
    tags_[*id].name = name;
  }
  Acquire(*id);
  return *id;
}

}  // namespace roost
