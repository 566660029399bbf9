// The tables of a state file of the current format, and how a delta goes in and out of them.
// docs/state.md describes the format. Errors stick to the database.
#pragma once

#include <absl/container/btree_map.h>

#include <optional>
#include <vector>

#include "daemon/store/delta.h"
#include "daemon/store/sqlite.h"

namespace roost::state_format {

struct Texts {
  std::vector<int64_t> ids;  // Of those that earlier parts of the delta have written.
  size_t added_bytes = 0;    // Since the unused ones were last deleted.
};

void Write(sqlite::Database& database, const Delta& delta, Texts& texts);

// Gives how many rows have gone.
size_t Purge(sqlite::Database& database, const Delta::Purge& purge);

// It reads all routes and flows.
void DeleteUnusedTexts(sqlite::Database& database);

PortDevices ReadPorts(sqlite::Database& database);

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
