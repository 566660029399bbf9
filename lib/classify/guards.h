// The first few rules that name sets. They stay out of the index, and are tested for every packet
// on top of what the index or a remembered verdict says. So a set can change at any time, and
// outdates nothing.
#pragma once

#include <absl/container/inlined_vector.h>

#include <cstdint>

#include "lib/classify/flow_table.h"
#include "lib/classify/stored_rule.h"

namespace roost {

// Workers may read it once its RuleSet is published. After that, a guard can only be removed.
struct Guards {
  static constexpr size_t kMostRules = 32;
  static constexpr size_t kMostProbes = 8;

  // One lookup for each packet. Guards that ask the same share it.
  struct Probe {
    bool operator==(const Probe&) const = default;

    size_t set;  // Its number.
    bool of_source;
  };

  struct Guard {
    uint64_t rank() const { return uint64_t{priority} << 32 | match; }

    RuleMatch match;
    uint32_t priority;
    uint8_t inside = 0;  // A bit for each probe that must hit, and each that must miss.
    uint8_t outside = 0;
    bool asks_more;
  };

  // For rules in priority order. False if the rule names no set, or there is no room for it.
  bool Add(RuleSlot slot, const StoredRule& rule) {
    if ((rule.needs() & kReadsSet) == 0 || rules.size() == kMostRules) return false;
    Guard guard = {.match = MatchFor(slot, rule.decision),
                   .priority = rule.priority,
                   .asks_more = rule.iif != kAnyInterface || rule.match != Match()};
    auto wanted = probes;
    for (const Test& test : rule.details->tests) {
      guard.asks_more |= !test.set;
      if (!test.set) continue;
      const Probe probe = {test.set->number, test.field == Field::kFrom};
      const size_t place = std::ranges::find(wanted, probe) - wanted.begin();
      if (place == kMostProbes) return false;
      if (place == wanted.size()) wanted.push_back(probe);
      (test.negated ? guard.outside : guard.inside) |= 1U << place;
    }
    probes = wanted;
    rules.push_back(guard);
    return true;
  }

  void Remove(uint32_t priority) {
    const auto guard = std::ranges::find(rules, priority, &Guard::priority);
    removed.fetch_or(1U << (guard - rules.begin()), std::memory_order_relaxed);
  }

  // A bit for each of `rules` that is in force. A removal is acknowledged only after a grace
  // period, so it orders nothing.
  uint32_t present() const {
    return FirstBits(rules.size()) & ~removed.load(std::memory_order_relaxed);
  }

  std::atomic<uint32_t> removed = 0;
  absl::InlinedVector<Probe, kMostProbes> probes;
  absl::InlinedVector<Guard, kMostRules> rules;
};

}  // namespace roost
