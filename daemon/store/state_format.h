// The tables of a state file, and how a delta goes in and out of them. docs/state.md describes the
// format. Errors stick to the database.
#pragma once

#include <absl/container/btree_map.h>

#include <optional>
#include <vector>

#include "daemon/store/delta.h"
#include "daemon/store/sqlite.h"

namespace roost::state_format {

inline constexpr uint32_t kVersion = 2;
inline constexpr int kApplicationId = 0x526f6f73;  // "Roos"

void Create(sqlite::Database& database);

// Write and Reader know only the current format. Migrate brings an older file to it, within the
// caller's transaction.
bool IsOlder(sqlite::Database& database);
void Migrate(sqlite::Database& database);

// `ids` has the numbers of the texts that earlier parts of the delta have written.
void Write(sqlite::Database& database, const Delta& delta, std::vector<int64_t>& ids);

// Checks every row's seal.
class Reader {
 public:
  explicit Reader(sqlite::Database& database) : database_(database) {}

  // Gives the capacity first, and then the rows in parts: neighbours, sets, their members, rules,
  // flows, routes. A part has rows of one kind. Only the texts that rows name are read. False after
  // the last.
  bool Next(Delta& part);

  // Of the family that has more.
  uint64_t CountFlows();

  // After the last part, removes the texts that no row names any longer.
  void DeleteUnusedTexts();

 private:
  enum Table : uint8_t { kHead, kNeighbours, kSets, kMembers, kRules, kFlows, kRoutes, kEnd };

  void ReadHead(Delta& part);
  void ReadRow(const sqlite::Statement& row, Delta& part);
  Delta::Text TextOf(int64_t id, Delta& part);
  void Malformed() { database_.Fail(SQLITE_CORRUPT, "a row is malformed"); }

  sqlite::Database& database_;
  int table_ = kHead;
  std::optional<sqlite::Statement> rows_;
  absl::btree_map<int64_t, Delta::Text> places_;
};

}  // namespace roost::state_format
