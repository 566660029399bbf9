#include "lib/classify/rule_set.h"

#include <algorithm>

namespace roost {
namespace {

size_t WithRoom(size_t rules) {
  return std::min(rules + rules / 4 + 64, size_t{1} << kRuleSlotBits);
}

}  // namespace

RuleSet::RuleSet(Reclaimer& reclaimer, Isa isa, size_t workers, size_t rules, size_t v4_rules,
                 size_t v6_rules)
    : rules_(WithRoom(rules)),
      decisions_(rules_.size()),
      counters_(workers * rules_.size()),
      v4_(reclaimer, isa, rules_.data(), v4_rules),
      v6_(reclaimer, isa, rules_.data(), v6_rules),
      reclaimer_(reclaimer),
      workers_(workers),
      slots_(reclaimer, rules + 1, rules_.size()),
      carried_(rules_.size()) {}

Task<std::unique_ptr<RuleSet>> RuleSet::Build(Reclaimer& reclaimer, Isa isa, size_t workers,
                                              const std::deque<StoredRule>& rules, Pacer& pacer) {
  const auto applying = [&](bool is_v6) {
    return std::ranges::count_if(rules,
                                 [&](const auto& rule) { return rule.match.AppliesTo(is_v6); });
  };
  auto set = std::make_unique<RuleSet>(reclaimer, isa, workers, rules.size(), applying(false),
                                       applying(true));
  for (size_t i = 0; i < rules.size(); ++i) {
    set->Enter(i + 1, rules[i]);
    set->rules_[i + 1].is_guard = set->guards_.Add(i + 1, rules[i]);
    set->needs_ |= rules[i].needs();
    if (rules[i].decision.limited) co_await rules[i].details->limiter->Reserve(pacer);
    co_await pacer.Step();
  }
  co_await set->v4_.Build(rules.size(), pacer);
  co_await set->v6_.Build(rules.size(), pacer);
  co_return set;
}

void RuleSet::Enter(RuleSlot slot, const StoredRule& rule) {
  rules_[slot] = rule;
  rules_[slot].is_guard = false;
  if (rule.details != nullptr) details_[slot] = rule.details->shared_from_this();
  if (rule.details != nullptr && !rule.details->comment.empty()) commented_[rule.priority] = slot;
  decisions_[slot] = rule.decision;
  by_priority_.emplace_hint(by_priority_.end(), rule.priority, slot);
  size_.store(by_priority_.size(), std::memory_order_relaxed);
  if ((rule.needs() & kReadsDetail) != 0) detail_rules_.fetch_add(1, std::memory_order_relaxed);
  if ((rule.needs() & kReadsState) != 0) NoteStateful(rule.priority, true);
}

void RuleSet::NoteStateful(uint32_t priority, bool present) {
  if (present) stateful_.insert(priority);
  if (!present) stateful_.erase(priority);
  first_stateful_.store(stateful_.empty() ? kStateless : *stateful_.begin(),
                        std::memory_order_relaxed);
}

bool RuleSet::ReserveRoom() {
  if (!reserved_) reserved_ = slots_.Take();
  return reserved_ && v4_.MakeRoom(true) && v6_.MakeRoom(true);
}

void RuleSet::Add(const StoredRule& rule) {
  const RuleSlot slot = std::exchange(reserved_, std::nullopt).value();
  for (size_t worker = 0; worker < workers_; ++worker)
    counters_[worker * rules_.size() + slot] = {};
  Enter(slot, rule);
  if (rule.IndexedFor(false) != nullptr) v4_.Add(slot);
  if (rule.IndexedFor(true) != nullptr) v6_.Add(slot);
}

void RuleSet::Remove(uint32_t priority) {
  const RuleSlot slot = by_priority_.extract(priority).mapped();
  const StoredRule& rule = rules_[slot];
  if (rule.IndexedFor(false) != nullptr) v4_.Remove(slot);
  if (rule.IndexedFor(true) != nullptr) v6_.Remove(slot);
  size_.store(by_priority_.size(), std::memory_order_relaxed);
  if ((rule.needs() & kReadsDetail) != 0) detail_rules_.fetch_sub(1, std::memory_order_relaxed);
  if ((rule.needs() & kReadsState) != 0) NoteStateful(priority, false);
  if (rule.details != nullptr) reclaimer_.Retire(std::move(details_.extract(slot).mapped()));
  commented_.erase(priority);
  carried_[slot] = {};
  slots_.Release(slot);
}

RuleCounts RuleSet::counts(RuleSlot slot) const {
  RuleCounts total = carried_[slot];
  for (size_t worker = 0; worker < workers_; ++worker) {
    total.packets += counters_[worker * rules_.size() + slot].packets.Read();
    total.bytes += counters_[worker * rules_.size() + slot].bytes.Read();
  }
  return total;
}

void RuleSet::Carry(RuleSlot slot, RuleCounts counts) {
  if (counts.packets != 0) carried_[slot] = counts;
}

size_t RuleSet::bytes() const {
  constexpr size_t kOrderBytes = 12;  // A B-tree's 8, in nodes two thirds full.
  constexpr size_t kDetailsBytes = sizeof(Details) + sizeof(Clause) + sizeof(Test);
  const size_t each =
      sizeof(StoredRule) + sizeof(Decision) + workers_ * sizeof(Counters) + kOrderBytes;
  return by_priority_.size() * each + details_.size() * kDetailsBytes + v4_.bytes() + v6_.bytes();
}

}  // namespace roost
