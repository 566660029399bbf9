#include "daemon/tables/generations.h"

#include <algorithm>

namespace roost {

Generations::Generations(Dataplane& dataplane, bool learns)
    : learn(learns), tables_(dataplane.tables), interfaces_(dataplane.interfaces.span()) {}

bool Generations::HasFreeId() const {
  return std::ranges::all_of(oldest_, [&](const auto& oldest) {
    return serial_ + interfaces_ - oldest.value_or(serial_) <= kIds;
  });
}

// A generation's ids lie together.
void Generations::Advance() {
  serial_ += interfaces_;
  if (serial_ % kIds + interfaces_ > kIds) serial_ += kIds - serial_ % kIds;
}

bool Generations::Widen(size_t interfaces) {
  if (interfaces <= interfaces_) return false;
  interfaces_ = interfaces;
  Advance();
  return true;
}

void Generations::Publish(RuleSet& rules) {
  const bool learning = learn && HasFreeId() && !rules.has_only_guards();
  rules.SetGeneration({++generation_, learning ? first_id() : Generation::kNotLearning});
  changed_ = tables_.reclaimer.Issue();
}

void Generations::Outdate(RuleSet& rules, bool flows_bear_them) {
  // Workers write the verdicts of connections themselves, so nobody knows whether there
  // are any.
  if (flows_bear_them || oldest_[kConnections]) Advance();
  Publish(rules);
}

std::optional<InterfaceId> Generations::IngressOf(FlowValue value) const {
  const uint32_t ingress = value.generation_id() - first_id();
  if (!value.is_learned() || ingress >= interfaces_ || !HasFreeId()) return std::nullopt;
  return ingress;
}

bool Generations::HasReachedWorkers() {
  tables_.reclaimer.Poll();
  return tables_.reclaimer.IsSafe(changed_);
}

void Generations::SetOldest(Holder holder, std::optional<uint64_t> serial) {
  const bool was_stuck = !HasFreeId();
  oldest_[holder] = serial;
  if (was_stuck) Publish(*tables_.rules);
}

}  // namespace roost
