#include "daemon/tables/stamps.h"

#include <algorithm>

namespace roost {

Stamps::Stamps(Dataplane& dataplane, bool learns)
    : learn(learns), tables_(dataplane.tables), interfaces_(dataplane.interfaces.span()) {}

bool Stamps::HasFreeStamp() const {
  return std::ranges::all_of(oldest_, [&](const auto& oldest) {
    return serial_ + interfaces_ - oldest.value_or(serial_) <= kStamps;
  });
}

// A generation's stamps lie together.
void Stamps::Advance() {
  serial_ += interfaces_;
  if (serial_ % kStamps + interfaces_ > kStamps) serial_ += kStamps - serial_ % kStamps;
}

bool Stamps::Widen(size_t interfaces) {
  if (interfaces <= interfaces_) return false;
  interfaces_ = interfaces;
  Advance();
  return true;
}

void Stamps::Publish(RuleSet& rules) {
  const bool learning = learn && HasFreeStamp() && !rules.has_only_guards();
  rules.SetGeneration({++generation_, learning ? first_stamp() : Generation::kNotLearning});
  changed_ = tables_.reclaimer.Issue();
}

void Stamps::Outdate(RuleSet& rules, bool flows_bear_them) {
  // Workers write the verdicts of connections and pins themselves, so nobody knows whether there
  // are any.
  if (flows_bear_them || oldest_[kConnections] || oldest_[kPins]) Advance();
  Publish(rules);
}

std::optional<InterfaceId> Stamps::IngressOf(FlowValue value) const {
  const uint32_t ingress = value.stamp() - first_stamp();
  if (!value.is_learned() || ingress >= interfaces_ || !HasFreeStamp()) return std::nullopt;
  return ingress;
}

bool Stamps::Settled() {
  tables_.reclaimer.Poll();
  return tables_.reclaimer.IsSafe(changed_);
}

void Stamps::SetOldest(Holder holder, std::optional<uint64_t> serial) {
  const bool was_stuck = !HasFreeStamp();
  oldest_[holder] = serial;
  if (was_stuck) Publish(*tables_.rules);
}

}  // namespace roost
