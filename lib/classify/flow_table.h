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

// A configured flow holds a decision. A learned flow holds the rule that matched, and a stamp that
// stands for the ingress port and the generation of the rules; under another stamp it is a miss.
class FlowValue {
 public:
  static constexpr uint32_t kStamps = 2048;

  explicit FlowValue(cuckoo::Value bits) : bits_(bits) {}

  static FlowValue Configured(Decision decision) {
    return FlowValue(kConfigured | static_cast<uint32_t>(decision.verdict) << 16 | decision.group);
  }
  static FlowValue Learned(uint32_t stamp, RuleSlot slot) {
    return FlowValue(kLearned | stamp << kRuleSlotBits | slot);
  }

  cuckoo::Value bits() const { return bits_; }
  bool is_configured() const { return bits_ >> 30 == 1; }
  bool is_learned() const { return (bits_ & kLearned) != 0; }
  bool HasStamp(uint32_t stamp) const { return bits_ >> kRuleSlotBits == kStamps + stamp; }

  Decision decision() const {
    return {static_cast<Verdict>(bits_ >> 16 & 3), static_cast<GroupId>(bits_)};
  }
  uint32_t stamp() const { return (bits_ >> kRuleSlotBits) % kStamps; }
  RuleSlot slot() const { return bits_ & ((1U << kRuleSlotBits) - 1); }

 private:
  static constexpr uint32_t kLearned = 1U << 31;
  static constexpr uint32_t kConfigured = 1U << 30;

  cuckoo::Value bits_;
};

}  // namespace roost
