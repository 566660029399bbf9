// Gives each tag that is in use a small number.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "lib/base/status.h"
#include "lib/route/ids.h"

namespace roost {

class Tags {
 public:
  static constexpr TagId kConnected = 0;

  // Each tag is a series in the metrics, so they are few.
  static constexpr size_t kMost = 1024;
  // A change holds the old ones and the new.
  static constexpr size_t kIds = 2 * kMost;

  static Status TooMany() {
    return Exhausted("at most {} tags can be in use; flush one first", kMost);
  }

  Tags();

  // Takes a reference to the tag, which keeps its number until the last is released.
  StatusOr<TagId> Acquire(std::string_view name);
  void Acquire(TagId id) { ++tags_[id].references; }
  void Release(TagId id) { --tags_[id].references; }

  std::optional<TagId> Find(std::string_view name) const;
  const std::string& name(TagId id) const { return tags_[id].name; }
  bool is_held(TagId id) const { return tags_[id].references != 0; }
  size_t size() const { return tags_.size(); }

 private:
  struct Tag {
    std::string name;
    uint64_t references = 0;
  };

  std::vector<Tag> tags_;
};

}  // namespace roost
