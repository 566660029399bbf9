// Rewrites what a state file holds: for the current format, and for ports' new names. Each works
// within its caller's transaction, and errors stick to the database.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "daemon/base/config.h"
#include "daemon/store/sqlite.h"

namespace roost::state_format {

inline constexpr uint32_t kVersion = 3;

bool IsOlder(sqlite::Database& database);

// An empty file is of the format 0. Gives the rules whose words it has changed, as they now are.
std::vector<std::string> Migrate(sqlite::Database& database);

void RenamePorts(sqlite::Database& database, const Renames& renames);

}  // namespace roost::state_format
