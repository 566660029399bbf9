// Rules in priority order, their index for each family, and their counters.
//
// Workers may call Classify, guards, rule, decision, Count and the hints below between two of their
// quiescent points. Only the writer may call the rest. A packet sees an Add or a Remove either
// whole or not at all. A set has room for about a quarter more rules than it was built with; after
// that the writer builds another, which also plans the groups anew.
#pragma once

#include <absl/container/btree_map.h>
#include <absl/container/btree_set.h>

#include <atomic>
#include <cstdint>
#include <deque>
#include <memory>
#include <optional>
#include <span>

#include "lib/base/counter.h"
#include "lib/classify/guards.h"
#include "lib/classify/rule_index.h"

namespace roost {

// Which learned flows are true to the rules.
struct alignas(8) Generation {
  static constexpr uint32_t kNotLearning = FlowValue::kEndId;  // No flow has it, nor one above.

  bool learning() const { return first_id != kNotLearning; }

  uint32_t number = 0;               // Counts the changes of the rules.
  uint32_t first_id = kNotLearning;  // Plus the ingress port.
};

class RuleSet {
 public:
  using SlotMap = absl::btree_map<uint32_t, RuleSlot>;

  // `rules` are in priority order, and no more than kMostRules.
  static Task<std::unique_ptr<RuleSet>> Build(Reclaimer& reclaimer, Isa isa, size_t workers,
                                              const std::deque<StoredRule>& rules, Pacer& pacer);

  RuleSet(Reclaimer& reclaimer, Isa isa, size_t workers, size_t rules = 0, size_t v4_rules = 0,
          size_t v6_rules = 0);

  // By all rules but the guards. `facts` and `sets` may be null unless some rule reads them.
  template <typename Family>
  uint32_t Classify(std::span<const FlowKey<Family>> keys, const PacketTraits* traits,
                    RuleMatch* matches, const PacketFacts* facts = nullptr,
                    const SetTables* sets = nullptr, PassedRules* passed = nullptr) const {
    return Index(*this, Family{}).Classify(keys, traits, matches, facts, sets, passed);
  }
  const Guards& guards() const { return guards_; }

  // Whether some rule reads facts, an egress or a state. That changes only with the whole set.
  bool Needs(FieldNeed need) const { return (needs_ & need) != 0; }
  bool tracks() const { return Needs(kReadsState); }

  // That of kNoRule accepts.
  const StoredRule& rule(RuleSlot slot) const { return rules_[slot]; }
  Decision decision(RuleSlot slot) const { return decisions_[slot]; }

  void Count(size_t worker, std::span<const RuleMatch> matches, const uint16_t* sizes) const {
    Counters* const own = &counters_[worker * rules_.size()];
    const size_t count = matches.size();
#pragma GCC unroll 4
    for (size_t i = 0; i < count; ++i) {
      Counters& counters = own[SlotOf(matches[i])];
      counters.packets.Add();
      counters.bytes.Add(sizes[i]);
    }
  }

  void Count(size_t worker, RuleMatch match, uint64_t packets, uint64_t bytes) const {
    Counters& counters = counters_[worker * rules_.size() + SlotOf(match)];
    counters.packets.Add(packets);
    counters.bytes.Add(bytes);
  }

  // A hint each, by which a worker skips a stage. A change is acknowledged only after a grace
  // period, so they need no ordering.
  bool empty() const { return size_.load(std::memory_order_relaxed) == 0; }
  bool has_only_guards() const {
    return size_.load(std::memory_order_relaxed) ==
           static_cast<size_t>(std::popcount(guards_.present()));
  }
  bool reads_detail() const { return detail_rules_.load(std::memory_order_relaxed) != 0; }

  // Whether no rule up to that one asks for a state. It holds for the generation that was read
  // before it, if that is still the last.
  bool IgnoresState(RuleSlot slot) const {
    return slot != kNoRule &&
           rules_[slot].priority < first_stateful_.load(std::memory_order_relaxed);
  }

  // A worker that sees a generation sees the rules that it stands for.
  Generation generation() const { return generation_.load(std::memory_order_acquire); }
  void SetGeneration(Generation next) { generation_.store(next, std::memory_order_release); }

  // These take the memory for an Add or a Remove, and give false if the set has no room for it.
  // They may throw std::bad_alloc, and change no packet's match.
  bool ReserveRoom();
  bool ReserveRemoval() { return v4_.MakeRoom(false) && v6_.MakeRoom(false); }

  // Whether Add can take that rule, or it needs another set.
  bool CanAdd(const StoredRule& rule) const {
    return (rule.needs() & (kReadsSet | ((kReadsFacts | kReadsEgress | kReadsState) & ~needs_))) ==
           0;
  }

  // Remove takes any rule. After one that fails this, workers go on doing what only it needed.
  bool CanRemoveWholly(const StoredRule& rule) const {
    const bool ends_tracking = (rule.needs() & kReadsState) != 0 && stateful_.size() == 1;
    return (rule.needs() & (kReadsSet | kReadsFacts)) == 0 && !ends_tracking;
  }

  // Needs ReserveRoom, and a priority that is free.
  void Add(const StoredRule& rule);

  // Needs ReserveRemoval, and a priority that is taken.
  void Remove(uint32_t priority);

  const SlotMap& by_priority() const { return by_priority_; }
  const absl::btree_map<RuleSlot, std::shared_ptr<const Details>>& details() const {
    return details_;
  }
  const SlotMap& commented() const { return commented_; }
  const absl::btree_set<uint32_t>& dropping_everything() const { return dropping_everything_; }
  RuleCounts counts(RuleSlot slot) const;

  // Adds what the same rule counted in an earlier set.
  void Carry(RuleSlot slot, RuleCounts counts);

  // All that it has allocated.
  size_t bytes() const;
  size_t groups(bool is_v6) const { return is_v6 ? v6_.groups() : v4_.groups(); }

 private:
  static constexpr uint64_t kStateless = UINT64_MAX;

  struct Counters {
    Counter packets;
    Counter bytes;
  };

  static auto& Index(auto& self, Ipv4 /*family*/) { return self.v4_; }
  static auto& Index(auto& self, Ipv6 /*family*/) { return self.v6_; }

  void Enter(RuleSlot slot, const StoredRule& rule);
  void NoteStateful(uint32_t priority, bool present);

  std::atomic<Generation> generation_;
  std::atomic<uint32_t> size_ = 0;
  std::atomic<uint32_t> detail_rules_ = 0;
  std::atomic<uint64_t> first_stateful_ = kStateless;  // A priority.
  uint8_t needs_ = 0;
  Guards guards_;
  PageArray<StoredRule> rules_;
  PageArray<Decision> decisions_;  // Apart from the rules, so that they stay in cache.
  PageArray<Counters> counters_;
  classify::RuleIndex<Ipv4> v4_;
  classify::RuleIndex<Ipv6> v6_;

  Reclaimer& reclaimer_;
  size_t workers_;
  IdPool slots_;
  std::optional<RuleSlot> reserved_;
  SlotMap by_priority_;
  SlotMap commented_;
  absl::btree_map<RuleSlot, std::shared_ptr<const Details>> details_;
  absl::btree_set<uint32_t> stateful_;
  absl::btree_set<uint32_t> dropping_everything_;
  std::vector<std::shared_ptr<const Details>> removed_guards_;  // Their sets are still probed.
  int64_t metered_bytes_ = 0;  // Of the trees, the details and the limits' sources.
  PageArray<RuleCounts> carried_;
};

}  // namespace roost
