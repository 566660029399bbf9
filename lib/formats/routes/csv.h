// Cuts the lines of tables into fields.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace roost {

using Fields = std::vector<std::string>;

// The first comma, semicolon, tab or bar outside quotes; zero if there is none.
char FindSeparator(std::string_view line);

// Takes off quotes and outer spaces. Gives nothing if the line ends within quotes.
std::optional<Fields> SplitFields(std::string_view line, char separator);

// For formats that have no quotes.
std::vector<std::string_view> SplitAt(std::string_view line, char separator);

}  // namespace roost
