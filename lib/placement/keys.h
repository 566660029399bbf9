// Distinct keys to fill a scheme with.
#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <span>
#include <string_view>

#include "lib/net/flow_key.h"

namespace roost::placement {

struct Keys {
  uint64_t count;
  std::function<FlowTuple(uint32_t)> at;
};

std::span<const std::string_view> PatternNames();

// Gives nothing for a name that is no pattern's. A pattern has as many keys as ids can number.
std::optional<Keys> Pattern(std::string_view name, uint64_t seed);

}  // namespace roost::placement
