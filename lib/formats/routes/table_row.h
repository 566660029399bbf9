// The routes of a table's row. A row whose fields could mean more than is known of them is refused.
#pragma once

#include <vector>

#include "lib/formats/routes/table_header.h"

namespace roost {

// One for each prefix of its block. A table with no header has an empty one.
StatusOr<std::vector<Route>> ParseRow(const TableHeader& header, Fields row);

}  // namespace roost
