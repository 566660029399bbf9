// The pins, from a clean stop to the next start. docs/state.md describes the format.
#pragma once

#include <absl/functional/function_ref.h>

#include <map>
#include <optional>
#include <string>

#include "lib/balance/pins.h"
#include "lib/base/status.h"

namespace roost {

inline std::string PinFileOf(const std::string& state) { return state + ".pins"; }

// A path as it is known from one start to the next: its port's name, and its gateway.
using PathName = std::pair<std::string, std::optional<IpAddress>>;

// While nothing changes them.
Status SavePins(const std::string& path, const balance::Pins& pins,
                const std::map<PathName, PinPath>& paths);

// Removes the file, and calls take(flow, path, seen) for each pin whose path is among those.
Status TakePins(const std::string& path, const std::map<PathName, PinPath>& paths,
                absl::FunctionRef<void(const FlowTuple&, PinPath, track::Ticks)> take);

}  // namespace roost
