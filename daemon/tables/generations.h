// The ids under which flows and connections remember what the rules said.
//
// An id stands for a generation of the rules and an ingress port, so a rule change outdates every
// verdict with one store. Ids are few and come round again. One is reused only after each holder
// has been swept of it, and until then nothing is learned.
#pragma once

#include <array>
#include <cstdint>
#include <optional>

#include "daemon/dataplane/dataplane.h"

namespace roost {

class Generations {
 public:
  enum Holder : uint8_t { kFlows, kConnections };

  Generations(Dataplane& dataplane, bool learns);

  // The rules or `learn` have changed, and `rules` is or is about to be the workers' set.
  void Outdate(RuleSet& rules, bool flows_bear_them);

  // Before an interface with a number below `interfaces` appears. True if an Outdate must follow.
  bool Widen(size_t interfaces);

  // The ingress port of a verdict, unless it is outdated.
  std::optional<InterfaceId> IngressOf(FlowValue value) const;

  // Whether every worker has the rules as they are. Only then may flows be learned under them, and
  // only then will no worker leave an older id in a connection.
  bool HasReachedWorkers();

  // A sweep removes all that IngressOf rejects. It takes the serial at its start.
  uint64_t serial() const { return serial_; }
  bool NeedsSweep(Holder holder) const { return oldest_[holder].value_or(serial_) != serial_; }
  void Swept(Holder holder, uint64_t serial) { SetOldest(holder, serial); }

  // Connections hold ids only while they have tables.
  void Join(Holder holder) { SetOldest(holder, serial_); }
  void Leave(Holder holder) { SetOldest(holder, std::nullopt); }

  uint32_t generation() const { return generation_; }

  bool learn;

 private:
  static constexpr uint32_t kIds = FlowValue::kEndId - FlowValue::kFirstId;

  uint32_t first_id() const { return FlowValue::kFirstId + serial_ % kIds; }
  void Advance();
  bool HasFreeId() const;
  void SetOldest(Holder holder, std::optional<uint64_t> serial);
  void Publish(RuleSet& rules);

  Tables& tables_;
  uint32_t interfaces_;
  uint32_t generation_ = 0;
  uint64_t serial_ = 0;                                  // Counts the ids before those in use.
  std::array<std::optional<uint64_t>, 2> oldest_ = {0};  // That each holder may still bear.
  Reclaimer::Ticket changed_ = 0;
};

}  // namespace roost
