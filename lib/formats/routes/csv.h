// Prefix lists that are tables.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "lib/base/status.h"
#include "lib/route/route.h"

namespace roost {

using Fields = std::vector<std::string>;

// The first comma, semicolon, tab or bar outside quotes; zero if there is none.
char FindSeparator(std::string_view line);

// Takes off quotes and outer spaces. Gives nothing if the line ends within quotes.
std::optional<Fields> SplitFields(std::string_view line, char separator);

// What the header of a table says about its columns.
struct Columns {
  // Gives nothing if no column is named like a prefix.
  static std::optional<Columns> FromHeader(const Fields& names);

  // One route for each prefix of the row's block.
  StatusOr<std::vector<Route>> Parse(const Fields& row) const;

  int block = -1;
  int last = -1;
  int mask = -1;
  int gateway = -1;
  int port = -1;
  int metric = -1;
};

}  // namespace roost
