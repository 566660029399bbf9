// A rule as workers read it, and the plain test of whether it matches.
#pragma once

#include <cstdint>

#include "lib/classify/details.h"
#include "lib/classify/rule.h"

namespace roost {

inline constexpr InterfaceId kAnyInterface = UINT16_MAX;

struct StoredRule {
  bool operator==(const StoredRule& other) const {
    return priority == other.priority && decision == other.decision && match == other.match &&
           iif == other.iif &&
           (details != nullptr && other.details != nullptr ? *details == *other.details
                                                           : details == other.details);
  }

  // Some of FieldNeed.
  uint8_t needs() const { return details != nullptr ? details->needs : 0; }
  bool has_tests() const { return details != nullptr && !details->tests.empty(); }

  bool DropsEverything() const {
    return (decision.verdict == Verdict::kDrop || decision.verdict == Verdict::kReject) &&
           iif == kAnyInterface && match == Match() && !has_tests();
  }

  // What the index holds of it for that family; null if nothing.
  const Match* IndexedFor(bool is_v6) const {
    if (is_guard || !match.AppliesTo(is_v6)) return nullptr;
    if (details == nullptr) return &match;
    const std::optional<Match>& hull = details->hulls[is_v6];
    return hull ? &*hull : nullptr;
  }

  // What all the packets of a flow agree on.
  template <typename Family>
  bool MatchesFlow(const Subject<Family>& packet) const {
    return (iif == kAnyInterface || iif == packet.traits.ingress) &&
           match.Holds(packet.key, packet.traits) &&
           (details == nullptr || details->HoldForFlow(packet));
  }

  // The rest.
  template <typename Family>
  bool MatchesPacket(const Subject<Family>& packet, bool with_sets = true) const {
    return details == nullptr || details->HoldForPacket(packet, with_sets);
  }

  uint32_t priority = 0;
  Decision decision;
  Match match;
  InterfaceId iif = kAnyInterface;
  bool is_guard = false;  // Its RuleSet has made it one.

  // Whoever holds the rule holds a share in this.
  const Details* details = nullptr;
};

}  // namespace roost
