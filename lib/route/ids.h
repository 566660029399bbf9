// The numbers by which routes name what they share.
#pragma once

#include <cstddef>
#include <cstdint>

namespace roost {

// A next-hop group: a route's type and paths. Fifteen bits, so that an IPv4 leaf is two bytes.
using GroupId = uint16_t;
inline constexpr int kGroupBits = 15;
inline constexpr size_t kGroupIds = size_t{1} << kGroupBits;
inline constexpr GroupId kNoRoute = 0;

// As many numbers again are spares, which no leaf can hold. They serve a change that replaces
// groups, while the old ones still have their numbers. daemon/tables/groups.h has the steps.
inline constexpr size_t kGroupIdsWithSpares = 2 * kGroupIds;
constexpr bool IsSpare(GroupId id) { return id >= kGroupIds; }

// A neighbour's entry in the workers' table.
using AdjacencyId = uint32_t;
inline constexpr AdjacencyId kNoAdjacency = 0;

using TagId = uint16_t;

// Numbers a gateway, or a link, for as long as a balanced group or a pin names it. Zero is none.
using PinPath = uint16_t;
inline constexpr size_t kPinPaths = 4096;

}  // namespace roost
