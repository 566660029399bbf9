// Hash functions to pair with the schemes.
#pragma once

#include <functional>
#include <span>
#include <string_view>

#include "lib/net/flow_key.h"
#include "lib/placement/scheme.h"

namespace roost::placement {

// Gives a key's choices. Distinct keys come with distinct ids.
using Hasher = std::function<Item(const FlowTuple& key, uint32_t id)>;

std::span<const std::string_view> HashNames();

// `independence` is the k of the polynomials.
StatusOr<Hasher> MakeHasher(std::string_view name, uint64_t seed, int independence = 5);

}  // namespace roost::placement
