// The writer's side of a rule index. rule_lookup.cc has the readers'.
#include "lib/classify/rule_index.h"

#include <absl/container/flat_hash_map.h>

#include <algorithm>

namespace roost::classify {
namespace {

// Kernels read a few boxes past the end of a list, and ignore what they find.
constexpr size_t kOverread = 32;

// What a head's offset can reach, less the room of a small index.
constexpr size_t kMostUnits = (size_t{1} << 24) - kHugePage / sizeof(Unit);

// The group for a rule: the first whose list has room, else a new one, else the shortest list. A
// new group's mask is appended to `masks`. length(group) gives the length of the rule's list there.
template <typename Family, typename Length>
size_t ChooseGroup(std::vector<Lanes<Family>>& masks, const Lanes<Family>& fixed,
                   const Length& length) {
  size_t shortest = masks.size();
  for (size_t i = 0; i < masks.size(); ++i) {
    if (!IsSubset(masks[i], fixed)) continue;
    if (length(i) < kListLimit) return i;
    if (shortest == masks.size() || length(i) < length(shortest)) shortest = i;
  }
  // A group costs every packet and a long list only its own, so a list runs well over before a
  // group is added.
  if (shortest != masks.size() && length(shortest) < 4 * kListLimit) return shortest;

  // The last place is kept for the empty mask, which takes any rule.
  if (masks.size() + 1 < kMostGroups) {
    for (const Lanes<Family>& mask : MasksFor<Family>(fixed)) {
      if (std::ranges::count(masks, mask) != 0) continue;
      masks.push_back(mask);
      return masks.size() - 1;
    }
  }
  if (shortest == masks.size()) masks.emplace_back();
  return shortest;
}

// The length of the list under each hash. It is many tables, so that none is a large allocation.
class ListLengths {
 public:
  uint32_t operator[](uint32_t hash) const {
    const auto found = tables_[hash >> kShift].find(hash);
    return found == tables_[hash >> kShift].end() ? 0 : found->second;
  }
  void Add(uint32_t hash) { lists_ += tables_[hash >> kShift][hash]++ == 0; }
  size_t lists() const { return lists_; }

 private:
  static constexpr int kShift = 26;

  std::array<absl::flat_hash_map<uint32_t, uint32_t>, 1 << (32 - kShift)> tables_;
  size_t lists_ = 0;
};

}  // namespace

template <typename Family>
RuleIndex<Family>::Group::Group(const Lanes<Family>& selected, size_t keys)
    : mask(selected),
      shift(32 - std::bit_width(std::max<size_t>(keys * 3 / 2, 255))),
      heads(size_t{1} << (32 - shift)) {}

template <typename Family>
RuleIndex<Family>::RuleIndex(Reclaimer& reclaimer, Isa isa, const StoredRule* rules,
                             size_t expected)
    : isa_(isa),
      rules_(rules),
      arena_(reclaimer,
             std::min(kMostUnits, 5 * expected * List<Family>::Units(1)) + kHugePage / sizeof(Unit),
             1),
      reclaimer_(reclaimer) {}

template <typename Family>
bool RuleIndex<Family>::HasRoom() const {
  // At worst every list is written anew, with longer rows.
  return arena_.HasRoom(2 * (arena_.live_bytes() / sizeof(Unit) + kOverread));
}

template <typename Family>
bool RuleIndex<Family>::MakeRoom(bool adding) {
  if (entries_.capacity() <= longest_) entries_.reserve(longest_ + longest_ / 4 + 1);
  for (View view = 0; adding && view < kViews<Family>; ++view) {
    for (size_t index = 0; index < owned_[view].size() && HasRoom(); ++index) {
      if (owned_[view][index]->lists * 5 > owned_[view][index]->heads.size() * 3) Grow(view, index);
    }
  }
  return HasRoom();
}

template <typename Family>
typename RuleIndex<Family>::Entry RuleIndex<Family>::EntryOf(RuleSlot slot, View view) const {
  const BoxedRule<Family> boxed = BoxOf<Family>(rules_[slot], view);
  const RuleMatch match = MatchFor(slot, rules_[slot].decision);
  return {Rank{rules_[slot].priority} << 32 | (boxed.inexact ? kInexact : 0) | match, boxed.box};
}

template <typename Family>
std::vector<typename RuleIndex<Family>::Entry>& RuleIndex<Family>::EntriesAt(Head head) {
  const List<Family> list = ListAt(head);
  entries_.clear();
  for (uint32_t i = 0; i < list.size(); ++i) entries_.push_back(list[i]);
  return entries_;
}

template <typename Family>
Head RuleIndex<Family>::Write(const Group& group, std::span<const Entry> entries, Head earlier) {
  if (entries.empty()) return 0;
  Head head = HeadFor(entries[0].rank, entries.size(),
                      arena_.Allocate(List<Family>::Units(entries.size())));
  ListAt(head).Write(entries, ListAt(earlier));
  for (const Entry& entry : entries)
    head |= group.table().FilterBit(HashMasked(entry.box.low, group.mask));
  return head;
}

template <typename Family>
void RuleIndex<Family>::Replace(Group& group, Head& head, std::span<const Entry> entries) {
  const Head old = head;
  __atomic_store_n(&head, Write(group, entries, old),
                   __ATOMIC_RELEASE);  // Pairs with Select.
  if (old != 0) arena_.Retire(OffsetOf(old), List<Family>::Units(ListAt(old).size()));
  group.lists += (head != 0) - (old != 0);
  longest_ = std::max(longest_, entries.size());
}

template <typename Family>
void RuleIndex<Family>::Publish(View view, size_t index, std::unique_ptr<Group> group) {
  groups_[view][index].store(group.get(), std::memory_order_release);  // Pairs with ClassifyWith.
  if (index == owned_[view].size()) owned_[view].emplace_back();
  reclaimer_.Retire(std::exchange(owned_[view][index], std::move(group)));
}

// More leading bits of the hash split each list, and keep its order.
template <typename Family>
void RuleIndex<Family>::Grow(View view, size_t index) {
  const Group& old = *owned_[view][index];
  auto grown = std::make_unique<Group>(old.mask, old.heads.size());
  const auto head_of = [&](const Entry& entry) {
    return &grown->HeadOf(HashMasked(entry.box.low, old.mask));
  };
  std::vector<Entry> moving;
  for (const Head head : std::span(old.heads.data(), old.heads.size())) {
    if (head == 0) continue;
    std::vector<Entry>& entries = EntriesAt(head);
    Head* const one = head_of(entries[0]);
    const auto stays = [&](const Entry& entry) { return head_of(entry) == one; };
    moving.clear();
    std::ranges::remove_copy_if(entries, std::back_inserter(moving), stays);
    std::erase_if(entries, std::not_fn(stays));
    Replace(*grown, *one, entries);
    if (!moving.empty()) Replace(*grown, *head_of(moving[0]), moving);
    arena_.Retire(OffsetOf(head), List<Family>::Units(ListAt(head).size()));
  }
  Publish(view, index, std::move(grown));
}

template <typename Family>
void RuleIndex<Family>::Add(RuleSlot slot) {
  views_.Count(rules_[slot].match, 1);
  const View view = views_.ViewOf(rules_[slot].match);
  const Entry entry = EntryOf(slot, view);
  const BoxedRule<Family> boxed = {entry.box};
  const auto& groups = owned_[view];
  std::vector<Lanes<Family>> masks;
  masks.reserve(kMostGroups);
  for (const auto& group : groups) masks.push_back(group->mask);
  const size_t index = ChooseGroup<Family>(masks, boxed.FixedBits(), [&](size_t i) {
    return ListAt(groups[i]->HeadOf(HashMasked(entry.box.low, masks[i]))).size();
  });
  if (index == groups.size()) Publish(view, index, std::make_unique<Group>(masks[index], 0));

  Group& group = *groups[index];
  Head& head = group.HeadOf(HashMasked(entry.box.low, group.mask));
  std::vector<Entry>& entries = EntriesAt(head);
  entries.insert(std::ranges::lower_bound(entries, entry.rank, {}, &Entry::rank), entry);
  Replace(group, head, entries);
}

template <typename Family>
void RuleIndex<Family>::Remove(RuleSlot slot) {
  views_.Count(rules_[slot].match, -1);
  for (View view = 0; view < kViews<Family>; ++view) {
    if ((view & ~ViewChooser::WidestView(rules_[slot].match)) != 0) continue;
    const Entry entry = EntryOf(slot, view);
    for (const auto& group : owned_[view]) {
      Head& head = group->HeadOf(HashMasked(entry.box.low, group->mask));
      std::vector<Entry>& entries = EntriesAt(head);
      if (std::erase_if(entries, [&](const Entry& other) { return other.rank == entry.rank; }) == 0)
        continue;
      Replace(*group, head, entries);
      return;
    }
  }
}

template <typename Family>
Task<> RuleIndex<Family>::Build(uint32_t count, Pacer& pacer) {
  for (const StoredRule& rule : std::span(rules_ + 1, count)) {
    if (rule.IndexedFor(Family::kIsV6) != nullptr) views_.Count(rule.match, 1);
    co_await pacer.Step();
  }
  std::array<std::vector<RuleSlot>, kViews<Family>> slots;
  for (RuleSlot slot = 1; slot <= count; ++slot) {
    if (rules_[slot].IndexedFor(Family::kIsV6) != nullptr)
      slots[views_.ViewOf(rules_[slot].match)].push_back(slot);
    co_await pacer.Step();
  }
  for (View view = 0; view < kViews<Family>; ++view) {
    if (!slots[view].empty()) co_await BuildView(slots[view], view, pacer);
  }
}

template <typename Family>
Task<> RuleIndex<Family>::BuildView(std::span<const RuleSlot> slots, View view, Pacer& pacer) {
  std::vector<Lanes<Family>> masks = co_await PlanMasks<Family>(rules_, slots, view, pacer);

  std::vector<ListLengths> lengths(kMostGroups);
  std::vector<std::vector<RuleSlot>> members(kMostGroups);
  for (const RuleSlot slot : slots) {
    co_await pacer.Step();
    const BoxedRule<Family> boxed = BoxOf<Family>(rules_[slot], view);
    const size_t index = ChooseGroup<Family>(masks, boxed.FixedBits(), [&](size_t i) {
      return lengths[i][HashMasked(boxed.box.low, masks[i])];
    });
    lengths[index].Add(HashMasked(boxed.box.low, masks[index]));
    members[index].push_back(slot);
  }

  // Chains each head's rules through `next`, from the last back, to write every list only once.
  std::vector<RuleSlot> next(slots.back() + 1);
  std::vector<Entry> entries;
  for (size_t index = 0; index < masks.size(); ++index) {
    if (members[index].empty()) continue;
    auto group = std::make_unique<Group>(masks[index], lengths[index].lists());
    for (auto slot = members[index].rbegin(); slot != members[index].rend(); ++slot) {
      next[*slot] = std::exchange(
          group->HeadOf(HashMasked(EntryOf(*slot, view).box.low, group->mask)), *slot);
      co_await pacer.Step();
    }
    for (Head& head : std::span(group->heads.data(), group->heads.size())) {
      entries.clear();
      for (RuleSlot slot = std::exchange(head, 0); slot != kNoRule; slot = next[slot]) {
        entries.push_back(EntryOf(slot, view));
        co_await pacer.Step();
      }
      Replace(*group, head, entries);
      co_await pacer.Step(entries.size());
    }
    Publish(view, owned_[view].size(), std::move(group));
  }
}

template <typename Family>
size_t RuleIndex<Family>::groups() const {
  size_t total = 0;
  for (const auto& groups : owned_) total += groups.size();
  return total;
}

template <typename Family>
size_t RuleIndex<Family>::bytes() const {
  size_t total = arena_.live_bytes();
  for (const auto& groups : owned_) {
    for (const auto& group : groups) total += group->heads.bytes();
  }
  return total;
}

template class RuleIndex<Ipv4>;
template class RuleIndex<Ipv6>;

}  // namespace roost::classify
