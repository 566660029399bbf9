// Decides a burst of packets: configured flows first, then learned flows, then the rules. Workers,
// `explain` and `classify` all run this.
#pragma once

#include <bit>
#include <cstdint>
#include <span>

#include "lib/classify/flow_table.h"
#include "lib/classify/rule_set.h"

namespace roost {

// Each mask has a bit for each packet.
struct Rulings {
  Decision decisions[kBurst];
  RuleSlot slots[kBurst];  // kNoRule for configured and evasive packets.
  Generation generation;
  uint32_t configured;
  uint32_t learned;
  uint32_t learnable;  // Missed, and worth offering to the flow table.
  uint32_t evasive;    // Dropped for hiding a field that decides.
  uint32_t special;    // Not simply accepted.
};

// `flows` is null while there are none to find.
template <typename Family>
void Decide(const FlowTable<Family>* flows, const RuleSet& rules,
            std::span<const FlowKey<Family>> keys, const PacketTraits* traits, Rulings& out);

}  // namespace roost
