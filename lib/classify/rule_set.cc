#include "lib/classify/rule_set.h"

#include <algorithm>

#include "lib/base/memory.h"

namespace roost {
namespace {

size_t WithRoom(size_t rules) {
  return std::min(rules + rules / 4 + 64, size_t{1} << kRuleSlotBits);
}

int64_t BytesHeldBy(const Details* details) {
  if (details == nullptr) return 0;
  return static_cast<int64_t>(details->bytes + (details->limiter ? details->limiter->bytes() : 0));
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
    if (rules[i].decision.limited) co_await rules[i].details->limiter->Reserve(pacer);
    set->Enter(i + 1, rules[i]);
    set->rules_[i + 1].is_guard = set->guards_.Add(i + 1, rules[i]);
    set->needs_ |= rules[i].needs();
    co_await pacer.Step();
  }
  co_await set->v4_.Build(rules.size(), pacer);
  co_await set->v6_.Build(rules.size(), pacer);
  co_return set;
}

void RuleSet::Enter(RuleSlot slot, const StoredRule& rule) {
  const memory::Meter meter;
  rules_[slot] = rule;
  rules_[slot].is_guard = false;
  if (rule.details != nullptr) details_[slot] = rule.details->shared_from_this();
  if (rule.details != nullptr && !rule.details->comment.empty()) commented_[rule.priority] = slot;
  decisions_[slot] = rule.decision;
  by_priority_.emplace_hint(by_priority_.end(), rule.priority, slot);
  size_.store(by_priority_.size(), std::memory_order_relaxed);
  if ((rule.needs() & kReadsDetail) != 0) detail_rules_.fetch_add(1, std::memory_order_relaxed);
  if ((rule.needs() & kReadsState) != 0) NoteStateful(rule.priority, true);
  if (rule.DropsEverything()) dropping_everything_.insert(rule.priority);
  metered_bytes_ += meter.bytes() + BytesHeldBy(rule.details);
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
  const RuleSlot slot = by_priority_.at(priority);
  const StoredRule& rule = rules_[slot];
  if (rule.is_guard) guards_.Remove(priority);
  if (rule.IndexedFor(false) != nullptr) v4_.Remove(slot);
  if (rule.IndexedFor(true) != nullptr) v6_.Remove(slot);

  const memory::Meter meter;
  by_priority_.erase(priority);
  size_.store(by_priority_.size(), std::memory_order_relaxed);
  if ((rule.needs() & kReadsDetail) != 0) detail_rules_.fetch_sub(1, std::memory_order_relaxed);
  if ((rule.needs() & kReadsState) != 0) NoteStateful(priority, false);
  commented_.erase(priority);
  dropping_everything_.erase(priority);
  std::shared_ptr<const Details> details;
  if (rule.details != nullptr) details = std::move(details_.extract(slot).mapped());
  metered_bytes_ += meter.bytes() - BytesHeldBy(rule.details);

  if (rule.is_guard) return removed_guards_.push_back(std::move(details));
  if (details) reclaimer_.Retire(std::move(details));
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
  return rules_.bytes() + decisions_.bytes() + counters_.bytes() + carried_.bytes() + v4_.bytes() +
         v6_.bytes() + metered_bytes_;
}

}  // namespace roost
