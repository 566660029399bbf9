// Chooses the masks of a rule index's groups.
//
// Every group costs every packet a probe, and longer lists cost more to search. So the planner
// takes, again and again, the mask that houses most of the remaining rules, in the shortest lists.
// It looks at the rules alone, and assumes nothing of where they came from.
#pragma once

#include <span>
#include <vector>

#include "lib/base/task.h"
#include "lib/classify/flow_table.h"
#include "lib/classify/lanes.h"

namespace roost::classify {

// A list of this many rules is full, unless a rule has no other place. One pass of the sieve takes
// it, with room to grow.
inline constexpr uint32_t kListLimit = 400;

inline constexpr size_t kMostGroups = 32;

// Plans from a sample of the rules in those slots.
template <typename Family>
Task<std::vector<Lanes<Family>>> PlanMasks(const StoredRule* rules, std::span<const RuleSlot> slots,
                                           View view, Pacer& pacer);

// Masks for a rule that fits no group, from one that many rules could share to its own.
template <typename Family>
std::array<Lanes<Family>, 3> MasksFor(const Lanes<Family>& fixed);

}  // namespace roost::classify
