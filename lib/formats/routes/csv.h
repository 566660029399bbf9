// Prefix lists that are tables.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "lib/formats/routes/route_file.h"

namespace roost {

using Fields = std::vector<std::string>;

// The first comma, semicolon, tab or bar outside quotes; zero if there is none.
char FindSeparator(std::string_view line);

// Takes off quotes and outer spaces. Gives nothing if the line ends within quotes.
std::optional<Fields> SplitFields(std::string_view line, char separator);

// For formats that have no quotes.
std::vector<std::string_view> SplitAt(std::string_view line, char separator);

// The block of a row whose columns have no known names.
StatusOr<std::vector<IpPrefix>> ParseUnnamed(const Fields& cells);

// What the header of a table says about its columns.
struct Columns {
  // Gives nothing if no column is named like a prefix, or as the user has said.
  static std::optional<Columns> FromHeader(const Fields& names,
                                           const std::optional<ColumnChoice>& choice);

  // One route for each prefix of the row's block.
  StatusOr<std::vector<Route>> Parse(const Fields& row) const;

  int block = -1;
  int first = -1;  // Of a range, or of `count` addresses.
  int last = -1;
  int count = -1;
  int mask = -1;
  int gateway = -1;
  int port = -1;
  int metric = -1;

  // Those whose names say nothing, so that what they hold could belong to the block.
  std::vector<int> unknown;
  bool names_a_host = false;
  bool chosen = false;  // By the user.
};

}  // namespace roost
