// Finds the entries of JSON that has no known form: each string that is an address, a prefix or a
// range. An object's own values are read as a table's row, with its keys as the header, and so is
// an array within an array. An object in which two keys lead to entries of one family is refused.
#pragma once

#include <array>
#include <optional>
#include <string>
#include <vector>

#include "lib/formats/routes/table_row.h"
#include "lib/formats/text/json_reader.h"

namespace roost {

class JsonEntries {
 public:
  // The column "*" takes every field.
  explicit JsonEntries(std::optional<ColumnChoice> column);

  // Whether an object that starts here may be a route.
  bool IsAtRecord() const {
    return !column_ && (open_.empty() || (open_.size() == 1 && open_[0].is_array));
  }

  // An error is about line().
  Status Take(const JsonTokens::Token& token, std::string_view text,
              std::vector<RouteRecord>& records);
  Status Finish(bool is_empty);
  uint64_t line() const { return line_; }

 private:
  struct Level {
    bool is_array = false;
    bool is_row = false;
    size_t values = 0;
    std::string key;  // The last one; for an array, the nearest above it.

    // The values that are yet to be read, and for an object their keys.
    Fields cells;
    Fields names;
    std::vector<uint64_t> lines;

    // By family: the key of the entries that have been found within it.
    std::array<std::optional<std::string>, 2> fields;
  };

  Status Close();
  Status ReadCells(Level& level, bool is_whole);
  Status ReadRow(Level& level, size_t first);
  Status Add(Level& level, const std::string& key, Route route);
  Status AddEntry(Level& level, const std::string& key, std::string_view text);
  Status NoteField(Level& level, bool is_v6, const std::string& key) const;
  bool IsWanted(const Level& level, size_t cell) const;

  std::optional<ColumnChoice> column_;
  bool takes_all_;
  std::vector<Level> open_;
  std::vector<RouteRecord>* records_ = nullptr;
  uint64_t line_ = 1;
  bool found_ = false;
  bool saw_values_ = false;
  Fields header_names_;  // Of the last object that was read as a row.
  TableHeader header_;
  LengthDoubt doubt_;
};

}  // namespace roost
