// Reads the config again, and applies what can change while running, as one transaction.
#pragma once

#include <string>
#include <vector>

#include "daemon/control/appliance.h"

namespace roost {

struct Reloaded {
  std::vector<std::string> changed;
  std::vector<std::string> restart;  // What has changed in the file, and not in the daemon.
  std::vector<std::string> warnings;
};

// It logs the outcome. After an error nothing has changed.
Task<StatusOr<Reloaded>> Reload(Appliance& appliance, std::string requester);

}  // namespace roost
