// The pins, from a clean stop to the next start. docs/state.md describes the format.
#pragma once

#include <map>
#include <optional>
#include <string>

#include "daemon/store/connection_file.h"

namespace roost {

inline std::string PinFileOf(const std::string& state) { return state + ".pins"; }

// A path as it is known from one start to the next: its port's name, and its gateway.
using PathName = std::pair<std::string, std::optional<IpAddress>>;

// While nothing changes them.
Status SavePins(const std::string& path, const track::Tables& tables, const track::Moment& moment,
                const std::map<PathName, PinPath>& paths);

// Removes the file, and gives a record for each pin whose path is among those.
Status TakePins(const std::string& path, track::Ticks now, const std::map<PathName, PinPath>& paths,
                const ConnectionTakers& takers);

}  // namespace roost
