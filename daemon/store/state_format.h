// The tables of a state file, and how a delta goes in and out of them. docs/state.md describes the
// format. Errors stick to the database.
#pragma once

#include "daemon/store/delta.h"
#include "daemon/store/sqlite.h"

namespace roost::state_format {

inline constexpr int kVersion = 1;
inline constexpr int kApplicationId = 0x526f6f73;  // "Roos"

void Create(sqlite::Database& database);
void Write(sqlite::Database& database, const Delta& delta);

// Checks every row's seal.
Delta Read(sqlite::Database& database);

// Removes the texts that no row of `state`, as Read gave it, names any longer.
void Tidy(sqlite::Database& database, const Delta& state);

}  // namespace roost::state_format
