// One family's prefixes in a set, each with its time, and the table that workers read of them.
//
// Any thread may use Read() between two of its quiescent points. Only the writer may call the rest.
// A change is drafted beside what is live. Its steps are Draft, Build, Commit unless it is given
// up, and in either case Settle.
#pragma once

#include <absl/container/btree_map.h>
#include <absl/container/btree_set.h>

#include <array>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "lib/base/reclaimer.h"
#include "lib/sets/expiry.h"
#include "lib/sets/membership.h"

namespace roost {

template <typename Family>
class PrefixSet {
 public:
  using Key = Prefix<Family>;

  PrefixSet(Reclaimer& reclaimer, Isa isa);

  const Membership<Family>& Read() const { return table_.Read(); }

  Expiry Find(const Key& prefix) const;
  std::optional<Key> LongestMatch(const Address<Family>& address,
                                  int longest = Family::kBits) const;

  // Calls visit(prefix, expiry) for up to `most` entries from `from` on, and gives the next.
  template <typename Visit>
  std::optional<Key> ListSome(const Key& from, size_t most, const Visit& visit) const {
    auto entry = entries_.lower_bound(from);
    for (; most != 0 && entry != entries_.end(); --most, ++entry) {
      if (Shown(entry->second) != kNotThere) visit(entry->first, Shown(entry->second));
    }
    return entry == entries_.end() ? std::nullopt : std::optional(entry->first);
  }

  // Once for a prefix, and only with what it does not have. kNotThere removes it.
  void Draft(const Key& prefix, Expiry expiry);

  // Drafts the removal of all that is due.
  bool HasDue(Expiry now) const { return !queue_.empty() && queue_.begin()->first <= now; }
  Task<> DraftDue(Expiry now, Pacer& pacer);

  // With `aside` it makes another table, and leaves the one that workers have as it is. Otherwise
  // each address may change there, once, but not all at the same instant. May throw std::bad_alloc.
  Task<> Build(bool aside, Pacer& pacer);

  // Calls visit(prefix, drafted) for some more of the draft's differences. False after the last.
  using Cursor = std::pair<size_t, Key>;
  template <typename Visit>
  bool SomeDifferences(Cursor& cursor, const Visit& visit) const {
    auto& [place, from] = cursor;
    if (IsLarge()) {
      auto entry = entries_.lower_bound(from);
      for (size_t i = 0; i < Pacer::kMany && entry != entries_.end(); ++i, ++entry) {
        if (entry->second.live != entry->second.next) visit(entry->first, entry->second.next);
      }
      if (entry != entries_.end()) from = entry->first;
      return entry != entries_.end();
    }
    for (size_t i = 0; i < Pacer::kMany && place < changed_.size(); ++i, ++place)
      visit(changed_[place], entries_.at(changed_[place]).next);
    return place < changed_.size();
  }

  void Commit();
  Task<> Settle(Pacer& pacer);

  // Empties the writer's side of a set that no rule will read again, in slices.
  Task<> Dissolve(Pacer& pacer);

  size_t size() const { return size_; }
  size_t bytes() const;

  // What Build needs beyond the table that is there. That may be small only because a short prefix
  // covers the rest, and IPv4's edges may need twice the usual room.
  size_t BuildMargin() const {
    const size_t edges = 2 * size_ * sizeof(Number);
    return edges + std::max(table_->bytes(), edges * (Family::kIsV6 ? 5 : 10) / 2);
  }

 private:
  using Number = typename Family::Number;
  using Table = Membership<Family>;
  using Slot = typename Table::Slot;

  // A draft of more lists none of its changes, and makes a new table.
  static constexpr size_t kMostListed = 4096;

  struct Sides {
    Expiry live = kNotThere;
    Expiry next = kNotThere;
  };

  struct Range {
    Number first;
    Number last;
  };

  // What the draft holds in whole /24s, for the table's summary.
  struct Stretch {
    Range range;
    bool inside;
    std::vector<Number> edges;
  };

  Expiry Shown(const Sides& sides) const { return committed_ ? sides.next : sides.live; }
  bool IsLarge() const { return changed_.size() > kMostListed; }
  void SettleOne(const Key& prefix);

  // Gives whether the draft holds the range's first address.
  Task<bool> FindEdges(Range range, std::vector<Number>& edges, Pacer& pacer) const;
  Task<bool> Patch(Slot& place, Range range, const std::vector<Range>& changes, Pacer& pacer);
  Task<> BuildAnew(Pacer& pacer);

  Published<Table> table_;

  // The writer's own, on lines that readers do not load.
  alignas(kCacheLine) Isa isa_;
  absl::btree_map<Key, Sides> entries_;
  absl::btree_set<std::pair<Expiry, Key>> queue_;
  std::array<uint32_t, Family::kBits + 1> by_length_{};  // Of the entries on either side.
  size_t size_ = 0;

  std::vector<Key> changed_;
  int64_t growth_ = 0;
  bool reshapes_ = false;  // The draft adds or removes.
  bool committed_ = false;
  std::vector<std::pair<Slot*, Slot>> patches_;
  std::vector<Stretch> stretches_;
  std::unique_ptr<Table> aside_;
};

// What `@NAME` stands for.
struct AddressSet : PerFamily<PrefixSet> {
  AddressSet(std::string own_name, size_t own_number, Reclaimer& reclaimer, Isa isa)
      : PerFamily<PrefixSet>(std::in_place, reclaimer, isa),
        name(std::move(own_name)),
        number(own_number) {}

  SetTables::value_type Read() const { return {&v4.Read(), &v6.Read()}; }

  size_t size() const { return v4.size() + v6.size(); }

  std::string name;
  size_t number;  // Its place in SetTables.
};

}  // namespace roost
