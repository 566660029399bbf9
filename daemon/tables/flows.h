// The flow tables' writer: it learns what workers offer, and ages it out.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>

#include "daemon/base/loop.h"
#include "daemon/tables/generations.h"
#include "daemon/tables/groups.h"
#include "daemon/tables/journal.h"

namespace roost {

class FlowRows;

class Flows {
 public:
  struct Counts {
    size_t configured = 0;
    size_t learned = 0;  // Under the rules as they are.
    uint64_t ever_learned = 0;
    uint64_t aged_out = 0;
    uint64_t rebuilds = 0;
    cuckoo::MoveCounts earlier_moves;  // Of tables that have been replaced.
  };

  Flows(Dataplane& dataplane, Groups& shared_groups, Generations& shared_generations,
        Loop& shared_loop, const Config& config);

  // Runs for good.
  Task<> Learn();

  // The rules have changed, and `rules` is or is about to be the workers' set.
  void Outdate(RuleSet& rules);

  // Hold the transactions' lock.
  Task<> Export(Journal& journal);

  // Inserts or updates in the workers' table, which is below capacity or holds the key. Unless
  // DrainSome has held, it may need a new table, and throw std::bad_alloc.
  template <typename Family>
  void Put(const FlowKey<Family>& key, cuckoo::Value value, uint8_t mark = 0);

  template <typename Family>
  void Erase(const FlowKey<Family>& key);

  // The first has workers find no flow of the family. After a grace period, the second empties its
  // table, and needs no memory.
  void Hide(bool is_v6);
  template <typename Family>
  Task<> EraseHidden();

  // Removes a learned flow to make room for a configured one.
  template <typename Family>
  void Evict();

  template <typename Family>
  void Replace(std::unique_ptr<FlowTable<Family>> table, size_t configured, size_t learned);

  template <typename Family>
  FlowTable<Family>& table(Family family = {}) const {
    return *tables.flows[family].table;
  }

  const Counts& counts(bool is_v6) const { return counts_[is_v6]; }

  Tables& tables;
  Groups& groups;
  Generations& generations;
  Loop& loop;
  FlowConfig settings;
  uint64_t configured_capacity;  // The config's figure, which `flow resize` overrides.

  // Held to walk a table in slices, since any insert may move entries past the walker.
  Mutex mutex;

 private:
  void Recount(bool is_v6, cuckoo::Value value, int change);

  template <typename Family>
  size_t TakeOffers();
  template <typename Family>
  Task<> Sweep();
  template <typename Family>
  Task<> ExportTable(FlowRows& rows, Journal& journal);

  Inbox& inbox_;
  std::array<Counts, 2> counts_;
  std::array<size_t, 2> eviction_cursors_{};
  std::array<bool, 2> turned_away_{};  // A new flow has found the table full since the last sweep.
  std::array<bool, 2> hidden_{};
  uint8_t tick_ = 0;
};

// Finishes earlier inserts if the stash is filling up. Returns whether it has room for another.
template <typename Table>
bool DrainSome(Table& table) {
  constexpr size_t kStash = cuckoo::kStashBuckets * Table::kSlots;
  if (table.stashed() >= kStash * 2 / 3) table.DrainStash();
  return table.stashed() < kStash;
}

// False if the insert was refused.
template <typename Table>
bool PutDraining(Table& table, const typename Table::Key& key, cuckoo::Value value,
                 uint8_t mark = 0) {
  DrainSome(table);
  return table.Put(key, value, mark) != cuckoo::PutResult::kRefused;
}

// Calls visit(key, value, mark) for every entry, in slices. Hold Flows::mutex.
template <typename Table, typename Visit>
Task<> WalkFlows(const Table& table, Pacer& pacer, Visit visit) {
  constexpr size_t kSlice = 256;
  for (size_t begin = 0; begin < table.all_buckets() && table.size() != 0; begin += kSlice) {
    table.ForEach(begin, begin + kSlice, visit);
    co_await pacer.Step(Pacer::kMany);
  }
}

// Turns flows into rows, naming each action once.
class FlowRows {
 public:
  FlowRows(const Groups& groups, Delta& delta) : groups_(groups), delta_(delta) {}

  // kAbsent records a removal.
  void Add(const FlowTuple& tuple, cuckoo::Value value);

 private:
  const Groups& groups_;
  Delta& delta_;
  absl::flat_hash_map<cuckoo::Value, Delta::Text> actions_ = {{cuckoo::kAbsent, Delta::kRemoved}};
};

}  // namespace roost
