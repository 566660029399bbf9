// Finds the best rule for packets of one family.
//
// Each rule lies in one group, whose mask selects bits that the rule fixes. The masked bits hash to
// a head, which names a list of boxes in priority order. A head also holds its list's best
// priority and a filter of its keys, so most probes end there.
//
// Any thread may call Classify between two of its quiescent points. Only the writer may call the
// rest. Lists are never changed: an add or a delete publishes a new one with one store.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <memory>
#include <span>
#include <vector>

#include "lib/base/arena.h"
#include "lib/base/isa.h"
#include "lib/base/task.h"
#include "lib/classify/flow_table.h"
#include "lib/classify/lanes.h"
#include "lib/classify/passed_rules.h"
#include "lib/classify/planner.h"
#include "lib/classify/rule_head.h"
#include "lib/classify/views.h"

namespace roost::classify {

template <typename Family>
class RuleIndex {
 public:
  // `rules` is indexed by slot, and outlives the index. `expected` sizes the arena.
  RuleIndex(Reclaimer& reclaimer, Isa isa, const StoredRule* rules, size_t expected);

  // Takes up to kBurst packets. Returns a bit for each whose match holds for every packet of its
  // flow, fragments aside. Rules that continue are no match, and go into `passed` unless that is
  // null.
  uint32_t Classify(std::span<const FlowKey<Family>> keys, const PacketTraits* traits,
                    RuleMatch* matches, const PacketFacts* facts, const SetTables* sets,
                    PassedRules* passed) const;

  // Fills an empty index with those rules of slots 1 to `count`, which are in priority order, that
  // are indexed for the family.
  Task<> Build(uint32_t count, Pacer& pacer);

  // Takes the memory for the next Add or Remove. False if that may not fit the arena.
  bool MakeRoom(bool adding);
  void Add(RuleSlot slot);
  void Remove(RuleSlot slot);

  size_t groups() const;
  size_t bytes() const;

 private:
  struct Group {
    Group(const Lanes<Family>& selected, size_t keys);
    HeadTable table() const { return {heads.data(), shift}; }
    Head& HeadOf(uint32_t hash) const { return table().HeadOf(hash); }

    Lanes<Family> mask;
    int shift;
    PageArray<Head> heads;
    size_t lists = 0;
  };

  using Entry = RankedBox<Family>;

  template <typename Kernel>
  uint32_t ClassifyWith(std::span<const FlowKey<Family>> keys, const PacketTraits* traits,
                        RuleMatch* matches, const PacketFacts* facts, const SetTables* sets,
                        PassedRules* passed) const;

  List<Family> ListAt(Head head) const { return List<Family>(&arena_[OffsetOf(head)]); }
  Entry EntryOf(RuleSlot slot, View view) const;
  std::vector<Entry>& EntriesAt(Head head);
  Head Write(const Group& group, std::span<const Entry> entries, Head earlier);
  void Replace(Group& group, Head& head, std::span<const Entry> entries);
  void Publish(View view, size_t index, std::unique_ptr<Group> group);
  void Grow(View view, size_t index);
  bool HasRoom() const;
  Task<> BuildView(std::span<const RuleSlot> slots, View view, Pacer& pacer);

  Isa isa_;
  const StoredRule* rules_;
  // For each view; null after the last.
  std::array<std::array<std::atomic<const Group*>, kMostGroups + 1>, kViews<Family>> groups_{};
  Arena<Unit> arena_;
  Reclaimer& reclaimer_;
  std::array<std::vector<std::unique_ptr<Group>>, kViews<Family>> owned_;
  ViewChooser views_;
  size_t longest_ = 0;          // No list is longer.
  std::vector<Entry> entries_;  // Of the list in hand.
};

}  // namespace roost::classify
