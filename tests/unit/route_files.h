// Reads route files from strings.
#pragma once

#include "lib/base/text.h"
#include "lib/formats/routes/bgp_view.h"
#include "lib/formats/routes/route_file.h"
#include "lib/formats/routes/route_syntax.h"
#include "tests/unit/support.h"

namespace roost {

// The routes, joined by bars.
inline StatusOr<std::string> Routes(const std::string& text, const std::string& column = "") {
  ASSIGN_OR_RETURN(const auto input, Input::FromBytes("f", text));
  BgpView view;
  std::optional<ColumnChoice> choice;
  if (!column.empty()) choice = Must(ColumnChoice::Parse(column));
  ASSIGN_OR_RETURN(const std::vector<RouteRecord> records, ReadAllRoutes(*input, view, choice));
  std::string joined;
  for (const RouteRecord& record : records) {
    joined += (joined.empty() ? "" : "|") +
              FormatRoute(record.route, record.kind == RouteRecord::kWithdraw ? "gone" : "");
  }
  return joined;
}

inline std::string Widened(std::string_view text, bool big_endian) {
  std::string wide;
  for (const char c : text) wide += big_endian ? std::string{'\0', c} : std::string{c, '\0'};
  return wide;
}

struct FileCase {
  std::string text;
  std::string result;  // The routes, or a part of the error.
  std::string column;
};

inline void ExpectRoutes(const std::vector<FileCase>& cases) {
  for (const auto& [text, routes, column] : cases) {
    const StatusOr<std::string> read = Routes(text, column);
    EXPECT_EQ(read.ok() ? *read : Message(read.status()), routes) << Quote(text);
  }
}

inline void ExpectRefusals(const std::vector<FileCase>& cases) {
  for (const auto& [text, error, column] : cases)
    EXPECT_TRUE(Says(Routes(text, column).status(), error)) << Quote(text);
}

}  // namespace roost
