#include "lib/sets/prefix_set.h"

#include <algorithm>
#include <map>
#include <new>

namespace roost {

template <typename Family>
PrefixSet<Family>::PrefixSet(Reclaimer& reclaimer, Isa isa)
    : table_(reclaimer, std::make_unique<Table>(isa, 0)), isa_(isa) {}

template <typename Family>
Expiry PrefixSet<Family>::Find(const Key& prefix) const {
  const auto entry = entries_.find(prefix);
  return entry == entries_.end() ? kNotThere : Shown(entry->second);
}

template <typename Family>
std::optional<Prefix<Family>> PrefixSet<Family>::LongestMatch(const Address<Family>& address,
                                                              int longest) const {
  for (int length = longest; length >= 0; --length) {
    if (by_length_[length] != 0 && Find(Key::Of(address, length)) != kNotThere)
      return Key::Of(address, length);
  }
  return std::nullopt;
}

template <typename Family>
void PrefixSet<Family>::Draft(const Key& prefix, Expiry expiry) {
  if (!IsLarge()) changed_.push_back(prefix);
  // Most drafts come in order.
  Sides& sides = entries_.try_emplace(entries_.end(), prefix)->second;
  by_length_[prefix.length] += sides.live == kNotThere ? 1 : 0;
  sides.next = expiry;
  if (expiry != kNotThere && expiry != kNever) queue_.emplace_hint(queue_.end(), expiry, prefix);
  const int gained =
      static_cast<int>(expiry != kNotThere) - static_cast<int>(sides.live != kNotThere);
  growth_ += gained;
  reshapes_ |= gained != 0;
}

template <typename Family>
Task<> PrefixSet<Family>::DraftDue(Expiry now, Pacer& pacer) {
  for (auto due = queue_.begin(); due != queue_.end() && due->first <= now; ++due) {
    Draft(due->second, kNotThere);
    co_await pacer.Step();
  }
}

template <typename Family>
Task<bool> PrefixSet<Family>::FindEdges(Range range, std::vector<Number>& edges,
                                        Pacer& pacer) const {
  const auto start = Address<Family>::FromNumber(range.first);
  std::optional<Number> end;  // Of the run of addresses in hand.
  for (int length = 0; length <= Family::kBits && !end; ++length) {
    const auto over =
        by_length_[length] != 0 ? entries_.find(Key::Of(start, length)) : entries_.end();
    if (over != entries_.end() && over->second.next != kNotThere) end = over->first.Last().number();
  }
  const bool inside = end.has_value();
  for (auto entry = entries_.lower_bound({start, 0}); entry != entries_.end(); ++entry) {
    const Number first = entry->first.address.number();
    if (first > range.last || end >= range.last) break;
    co_await pacer.Step();
    if (entry->second.next == kNotThere) continue;
    if (!end || first > *end + 1) {
      if (end) edges.push_back(*end);
      edges.push_back(first - 1);
    }
    end = std::max(end.value_or(0), entry->first.Last().number());
  }
  if (end && *end < range.last) edges.push_back(*end);
  co_return inside;
}

// Drafts the slots below `place` that the changes touch. A node is made anew once it has taken many
// changes for its size, which keeps the table shallow. False if only a new table will do.
template <typename Family>
Task<bool> PrefixSet<Family>::Patch(Slot& place, Range range, const std::vector<Range>& changes,
                                    Pacer& pacer) {
  constexpr uint32_t kWidest = 256;
  typename Table::Node* const node = table_->NodeOf(place);
  std::map<uint32_t, std::vector<Range>> touched;
  bool keeps = node != nullptr && node->edits_left >= std::ssize(changes);
  for (auto change = changes.begin(); keeps && change != changes.end(); ++change) {
    const uint32_t first = node->PlaceOf(std::max(change->first, range.first));
    const uint32_t last = node->PlaceOf(std::min(change->last, range.last));
    keeps = last - first < kWidest;
    for (uint32_t i = first; keeps && i <= last; ++i) touched[i].push_back(*change);
  }
  if (!keeps && &place == &table_->root()) co_return false;
  if (!keeps) {
    std::vector<Number> edges;
    const bool inside = co_await FindEdges(range, edges, pacer);
    const std::optional<Slot> slot = co_await table_->Append(edges, inside, pacer);
    if (slot) patches_.emplace_back(&place, *slot);
    co_return slot.has_value();
  }
  node->edits_left -= static_cast<int32_t>(changes.size());
  for (const auto& [i, some] : touched) {
    const Range part = {i == 0 ? range.first : node->StartOf(i),
                        i == node->last ? range.last : node->StartOf(i + 1) - 1};
    const bool patched = co_await Patch(node->slots()[i], part, some, pacer);
    if (!patched) co_return false;
  }
  co_return true;
}

template <typename Family>
Task<> PrefixSet<Family>::BuildAnew(Pacer& pacer) {
  patches_.clear();
  std::vector<Number> edges;
  edges.reserve(2 * (size_ + growth_));
  const bool inside = co_await FindEdges({0, ~Number{0}}, edges, pacer);
  // A quarter at least is left for patches.
  for (size_t room = edges.size() * 5 / 2;; room *= 2) {
    aside_.reset();
    aside_ = std::make_unique<Table>(isa_, room);
    const std::optional<Slot> root = co_await aside_->Append(edges, inside, pacer);
    const bool is_largest = aside_->room() < room;
    if (root && (aside_->used() <= aside_->room() / 4 * 3 || is_largest)) {
      Table::Publish(aside_->root(), *root);
      co_await aside_->Summarise(edges, inside, pacer);
      co_return;
    }
    if (is_largest) throw std::bad_alloc();
  }
}

template <typename Family>
Task<> PrefixSet<Family>::Build(bool aside, Pacer& pacer) {
  if (!reshapes_) co_return;
  bool patched = false;
  if (!IsLarge() && !aside) {
    std::vector<Range> changes;
    changes.reserve(changed_.size());
    for (const Key& key : changed_) changes.push_back({key.address.number(), key.Last().number()});
    const Range all = {0, ~Number{0}};
    patched = co_await Patch(table_->root(), all, changes, pacer);
    for (size_t i = 0; patched && table_->has_summary() && i < changes.size(); ++i) {
      Stretch stretch = {
          {changes[i].first & ~Table::kWithinBlock, changes[i].last | Table::kWithinBlock}};
      stretch.inside = co_await FindEdges(stretch.range, stretch.edges, pacer);
      stretches_.push_back(std::move(stretch));
    }
  }
  if (!patched) co_await BuildAnew(pacer);
}

template <typename Family>
void PrefixSet<Family>::Commit() {
  for (const auto& [place, slot] : patches_) Table::Publish(*place, slot);
  for (const auto& [range, inside, edges] : stretches_)
    table_->Resummarise(range.first, range.last, edges, inside);
  if (aside_) table_.Replace(std::move(aside_));
  size_ += growth_;
  committed_ = true;
}

template <typename Family>
void PrefixSet<Family>::SettleOne(const Key& prefix) {
  const auto entry = entries_.find(prefix);
  Sides& sides = entry->second;
  const Expiry lost = committed_ ? sides.live : sides.next;
  if (lost != kNotThere && lost != kNever) queue_.erase({lost, prefix});
  sides.live = sides.next = Shown(sides);
  if (sides.live != kNotThere) return;
  --by_length_[prefix.length];
  entries_.erase(entry);
}

template <typename Family>
Task<> PrefixSet<Family>::Settle(Pacer& pacer) {
  patches_.clear();
  stretches_.clear();
  aside_.reset();
  Cursor cursor = {};
  for (bool more = true; more;) {
    std::array<Key, Pacer::kMany> some;
    size_t count = 0;
    more =
        SomeDifferences(cursor, [&](const Key& key, Expiry /*drafted*/) { some[count++] = key; });
    for (const Key& key : std::span(some).first(count)) SettleOne(key);
    if (more) co_await pacer.Step(Pacer::kMany);
  }
  changed_.clear();
  growth_ = 0;
  reshapes_ = committed_ = false;
}

template <typename Family>
Task<> PrefixSet<Family>::Dissolve(Pacer& pacer) {
  while (!entries_.empty() || !queue_.empty()) {
    if (!entries_.empty()) entries_.erase(std::prev(entries_.end()));
    if (!queue_.empty()) queue_.erase(std::prev(queue_.end()));
    co_await pacer.Step();
  }
}

template <typename Family>
size_t PrefixSet<Family>::bytes() const {
  // B-trees' nodes are about three quarters full.
  return table_->bytes() +
         (entries_.size() * sizeof(*entries_.begin()) + queue_.size() * sizeof(*queue_.begin())) *
             4 / 3;
}

template class PrefixSet<Ipv4>;
template class PrefixSet<Ipv6>;

}  // namespace roost
