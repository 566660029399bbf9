// All that is stored, out of the live tables and back into them. What names a port that is gone is
// kept, inactive.
#pragma once

#include <memory>

#include "daemon/control/appliance.h"

namespace roost {

struct RestoredRows {
  size_t routes = 0;
  size_t flows = 0;
  size_t rules = 0;
  size_t neighbours = 0;
  size_t sets = 0;
  size_t entries = 0;
};

struct Restored {
  RestoredRows rows;
  std::vector<std::pair<const char*, Tally>> changes;  // By kind.

  // Of a dry run: the flows' capacity, from and to.
  std::optional<std::pair<uint64_t, uint64_t>> resize;
};

// Clients that ask with no change between them share one backup.
Task<StatusOr<std::shared_ptr<const Store>>> BackUp(Appliance& appliance);

// Makes the routes, flows, rules, sets and static neighbours exactly those of the backup, in one
// transaction.
Task<StatusOr<Restored>> Restore(Appliance& appliance, Store& backup, bool dry_run);

// Fills the empty tables at the start. Only the rules are staged, so this takes little more memory
// than the tables hold.
Task<StatusOr<RestoredRows>> RestoreAtStart(Appliance& appliance, Store& store);

}  // namespace roost
