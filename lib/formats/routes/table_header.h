// What the header of a table says about its columns. Each is a place in a row, or -1.
#pragma once

#include <optional>
#include <vector>

#include "lib/formats/routes/csv.h"
#include "lib/formats/routes/route_file.h"

namespace roost {

struct TableHeader {
  // `block` stays -1 if no column is named like a prefix, or as the user has said.
  static TableHeader Of(const Fields& names, const std::optional<ColumnChoice>& choice);

  int block = -1;
  int first = -1;  // Of a range, or of `count` addresses.
  int last = -1;
  int count = -1;
  int mask = -1;
  int gateway = -1;
  int port = -1;
  int metric = -1;

  // For each column, whether its name says that it is only about the block: how often, how bad,
  // whose or when.
  std::vector<bool> is_remark;
  bool count_is_value = false;  // As registries call it. For IPv6 it is a length.
  bool chosen = false;          // The user has named the block, so unknown columns are remarks.
};

}  // namespace roost
