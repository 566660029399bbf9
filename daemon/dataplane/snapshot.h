// The tables as one burst meets them.
//
// The control thread makes another whenever it replaces a table, and publishes it with one store.
// It does so once for a whole transaction, so no packet meets half of one. A change of a single
// record is made in place, as are those of next hops and connections. A snapshot, and all that it
// leads to, lasts until its reader's next quiescent point, or the control thread's next pause.
#pragma once

#include "daemon/dataplane/interfaces.h"
#include "lib/classify/flow_table.h"
#include "lib/classify/rule_set.h"
#include "lib/route/fib.h"
#include "lib/track/connection_table.h"

namespace roost {

struct alignas(kCacheLine) Snapshot {
  template <typename Family>
  struct OfFamily {
    const fib::Image<Family>* fib;
    const FlowTable<Family>* flows;  // Null while there is nothing to find.
    bool has_configured_flows;
    const FlowTable<Family>* overlay;  // Mostly null. Its flows come before those.
  };

  const InterfaceTable* interfaces;
  const RuleSet* rules;              // With their generation.
  const track::Tables* connections;  // Never null while the rules track, or it balances.
  track::Limits limits;
  bool balances;  // Some route is balanced.
  PerFamily<OfFamily> families;
  SetTables sets;
};

}  // namespace roost
