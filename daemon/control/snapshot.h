// All that is stored, out of the live tables and back into them.
#pragma once

#include "daemon/control/appliance.h"

namespace roost {

Task<Delta> Export(Appliance& appliance);

// Makes the routes, flows, rules and static neighbours exactly those of `state`, in one
// transaction. What names a port that is gone is kept, inactive.
Task<Status> Restore(Appliance& appliance, const Delta& state, Transactions::Mode mode);

}  // namespace roost
