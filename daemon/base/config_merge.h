// Works out what a running daemon can take of a changed config.
#pragma once

#include <string>
#include <vector>

#include "daemon/base/config.h"

namespace roost {

struct MergedConfig {
  Config config;                     // With the old values of what needs a restart.
  std::vector<std::string> changed;  // A line for each setting.
  std::vector<std::string> restart;  // What has been left as it was.
};

// Ports and VLANs are told by their names. `largest_mtus` is what each running port can do. Fails
// if what has to stay clashes with what is new.
StatusOr<MergedConfig> MergeConfig(const Config& running, const Config& wanted,
                                   const std::vector<uint16_t>& largest_mtus);

}  // namespace roost
