// The routes of a table's row. A row whose fields could mean more than is known of them is refused.
#pragma once

#include <vector>

#include "lib/formats/routes/table_header.h"

namespace roost {

// One for each prefix of its block. A table with no header has an empty one.
StatusOr<std::vector<Route>> ParseRow(const TableHeader& header, Fields row);

// With --column and no header, a number after an address could be its length. A file is taken only
// if some row shows that the column holds none, or no row could be read so.
class LengthDoubt {
 public:
  void Note(const TableHeader& header, const Fields& row, uint64_t line);

  Status status() const { return is_lifted_ ? OkStatus() : status_; }
  uint64_t line() const { return line_; }

 private:
  Status status_;
  uint64_t line_ = 0;
  bool is_lifted_ = false;
};

}  // namespace roost
