// Decides a burst of packets: configured flows first, then what a learned flow or a connection
// remembers or else the rules, and on top of those the guards. It changes nothing.
#pragma once

#include <cstdint>
#include <span>

#include "lib/base/bits.h"
#include "lib/classify/flow_table.h"
#include "lib/classify/rule_set.h"
#include "lib/net/columns.h"

namespace roost {

// Each mask has a bit for each packet.
struct Verdicts {
  Decision decision(size_t i) const { return HasBit(special, i) ? decisions[i] : Decision(); }
  RuleSlot slot(size_t i) const { return SlotOf(matches[i]); }
  bool Passes(size_t i) const {
    return decision(i).verdict == Verdict::kAccept || decision(i).verdict == Verdict::kVia;
  }

  // A bit for each place that holds the match.
  uint32_t Matching(RuleMatch match) const;

  // What a flow or a connection is to remember for a packet that is learnable.
  cuckoo::Value CacheValue(size_t i, InterfaceId ingress) const {
    return FlowValue::Learned(generation.first_id + ingress, matches[i]).bits();
  }

  // No rule or flow speaks of any packet.
  void Clear() {
    configured = learned = learnable = evasive = special = limited = logged = led = 0;
    notrack = passed.any = 0;
  }

  alignas(kCacheLine) RuleMatch matches[kBurst];  // kNoRule for configured and evasive packets.
  Decision decisions[kBurst];                     // Only those of special packets are set.
  Generation generation;
  uint32_t configured;
  uint32_t learned;
  uint32_t learnable;  // Missed, and worth offering to the flow table.
  uint32_t evasive;    // Dropped for hiding a field that decides.
  uint32_t special;    // Dropped or steered.
  uint32_t limited;    // To pass only within its rule's limit.
  uint32_t logged;
  uint32_t led;      // A first fragment that goes where its later ones will.
  uint32_t notrack;  // By a rule that it has passed.
  PassedRules passed;
};

using RuleVisitor = absl::FunctionRef<bool(RuleSlot)>;

// Unless the rules track, later fragments show no ports, flags or type. So a first fragment that is
// let pass goes where they will: by the first `via` that they meet without those, if any.
template <typename Family>
RuleSlot RuleThatSteersFragments(const RuleSet& rules, const SetTables& sets, FlowKey<Family> key,
                                 PacketTraits traits, PacketFacts facts);

// Take the three steps with the same packets, and no quiescent point among them. Other work
// between the steps hides the tables' waits for memory. The facts must be there by Finish.
template <typename Family>
class PolicyLookup {
 public:
  // `flows` is null while there are none to find. Those of an `overlay` come before them.
  void Start(const Columns<Family>& packets, const FlowTable<Family>* flows, const RuleSet& rules,
             const SetTables& sets, const FlowTable<Family>* overlay = nullptr);
  void Advance(FetchQueue* queue = nullptr);

  // The sets' lookups have a use for several more steps, at any time between Start and Finish.
  void AdvanceSets() {
    for (size_t i = 0; i < probe_count_; ++i) Membership<Family>::Advance(probes_[i]);
  }

  // Decides the `chosen` packets, and leaves the others out of every mask. `remembered` is null, or
  // has what each packet's connection remembers: nothing, if it is odd.
  void Finish(uint32_t chosen, Verdicts& out, const cuckoo::Value* remembered = nullptr);

  // After Finish: visits, in order, the rules that the packet has matched and gone on from, until
  // `visit` gives false.
  void ForEachPassed(const Verdicts& verdicts, size_t i, RuleVisitor visit) const;

  const FlowTable<Family>* flows() const { return flows_; }

  // These four need flows.
  FlowValue value(size_t i) const { return FlowValue(values_[i]); }
  uint64_t digest(size_t i) const { return search_.digests[i]; }
  void FetchMark(size_t i) const { flows_->FetchMark(search_, i); }
  void Mark(size_t i, uint8_t mark) const { flows_->Mark(packets_->keys[i], search_, i, mark); }

 private:
  // Each has a bit for each value.
  struct Recalled {
    uint32_t learned;
    uint32_t configured;
    uint32_t special;  // It means nothing for one that is neither.
  };

  Recalled Read(const cuckoo::Value* values, RuleMatch* matches) const;
  void ReadOverlay();
  void Recall(uint32_t chosen, Verdicts& out);
  uint32_t RecallConnections(const cuckoo::Value* remembered, uint32_t open, Verdicts& out) const;
  void DistrustOdd(uint32_t odd, Verdicts& out) const;
  void AskRules(uint32_t open, Verdicts& out);
  void StartProbes();
  void AskGuards(uint32_t chosen, Verdicts& out);
  void DecideSpecial(uint32_t odd, Verdicts& out) const;
  void FollowPassed(Verdicts& out) const;

  const PacketFacts* Facts(size_t i) const {
    return rules_->Needs(kReadsFacts) ? &packets_->facts[i] : nullptr;
  }

  std::span<const FlowKey<Family>> Keys() const { return {packets_->keys, packets_->size}; }

  const Columns<Family>* packets_;
  const FlowTable<Family>* flows_;
  const FlowTable<Family>* overlay_;
  const RuleSet* rules_;
  const SetTables* sets_;
  Generation generation_;
  size_t probe_count_;
  cuckoo::Search search_;
  cuckoo::Value values_[kBurst];
  typename Membership<Family>::Search probes_[Guards::kMostProbes];
  PacketFacts open_facts_[kBurst];
};

}  // namespace roost
