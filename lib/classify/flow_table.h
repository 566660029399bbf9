// The flow table's shape, and what its values mean.
#pragma once

#include <cstdint>

#include "lib/classify/rule.h"
#include "lib/cuckoo/table.h"
#include "lib/net/flow_key.h"

namespace roost {

// Three slots fill one line for IPv4 and two for IPv6.
inline constexpr int kFlowSlots = 3;

template <typename Family>
using FlowTable = cuckoo::Table<FlowKey<Family>, kFlowSlots>;

inline constexpr uint64_t kMostFlows = 1'000'000'000;

// The load at which a table holds its capacity. With few moves allowed it is lower, so that fewer
// than one insert in a thousand has to wait in the stash.
double FlowLoad(const cuckoo::Options& options);
uint32_t FlowBuckets(uint64_t capacity, const cuckoo::Options& options);

template <typename Family>
size_t FlowTableBytes(uint64_t capacity, const cuckoo::Options& options) {
  using Bucket = typename FlowTable<Family>::Bucket;
  const size_t buckets = FlowBuckets(capacity, options);
  return buckets * (sizeof(Bucket) + kFlowSlots) +
         (options.tags ? cuckoo::TagWordsFor<Bucket>(buckets) * sizeof(uint32_t) : 0);
}

// A rule's place in its RuleSet.
using RuleSlot = uint32_t;
inline constexpr int kRuleSlotBits = 20;
inline constexpr RuleSlot kNoRule = 0;

// What the rules say of a packet: a slot, and whether that rule does other than accept.
using RuleMatch = uint32_t;
inline constexpr RuleMatch kSpecial = 1U << kRuleSlotBits;
inline constexpr RuleMatch kMatchMask = 2 * kSpecial - 1;
constexpr RuleSlot SlotOf(uint64_t match) { return match & (kSpecial - 1); }

inline RuleMatch MatchFor(RuleSlot slot, Decision decision) {
  return (decision.is_special() ? kSpecial : 0) | slot;
}

// A learned flow holds its match, below an id that stands for the generation of the rules and the
// ingress port; under another id it is a miss. A configured flow has the id zero, and holds a
// decision. So either tells by kSpecial whether its packets simply follow the routes.
class FlowValue {
 public:
  static constexpr int kGenerationShift = kRuleSlotBits + 1;
  static constexpr uint32_t kFirstId = 1;
  static constexpr uint32_t kEndId = 1U << (32 - kGenerationShift);

  explicit FlowValue(cuckoo::Value bits) : bits_(bits) {}

  static FlowValue Configured(Decision decision) {
    return FlowValue((decision.verdict != Verdict::kAccept ? kSpecial : 0) | kNotAbsent |
                     static_cast<uint32_t>(decision.verdict) << 16 | decision.group);
  }
  static FlowValue Learned(uint32_t id, RuleMatch match) {
    return FlowValue(id << kGenerationShift | match);
  }

  cuckoo::Value bits() const { return bits_; }
  bool is_configured() const { return bits_ != cuckoo::kAbsent && generation_id() == 0; }
  bool is_learned() const { return generation_id() != 0; }

  Decision decision() const {
    return {.verdict = static_cast<Verdict>(bits_ >> 16 & 3), .group = static_cast<GroupId>(bits_)};
  }
  uint32_t generation_id() const { return bits_ >> kGenerationShift; }
  RuleSlot slot() const { return SlotOf(bits_); }

 private:
  static constexpr uint32_t kNotAbsent = kSpecial >> 1;

  cuckoo::Value bits_;
};

}  // namespace roost
