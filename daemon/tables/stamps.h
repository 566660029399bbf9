// The stamps under which flows, connections and pins remember what the rules said.
//
// A stamp stands for a generation of the rules and an ingress port, so a rule change outdates every
// verdict with one store. Stamps are few and come round again. One is reused only after each holder
// has been swept of it, and until then nothing is learned.
#pragma once

#include <array>
#include <cstdint>
#include <optional>

#include "daemon/dataplane/dataplane.h"

namespace roost {

class Stamps {
 public:
  enum Holder : uint8_t { kFlows, kConnections, kPins };

  Stamps(Dataplane& dataplane, bool learns);

  // The rules or `learn` have changed, and `rules` is or is about to be the workers' set.
  void Outdate(RuleSet& rules, bool flows_bear_them);

  // Before an interface with a number below `interfaces` appears. True if an Outdate must follow.
  bool Widen(size_t interfaces);

  // The ingress port of a verdict, unless it is outdated.
  std::optional<InterfaceId> IngressOf(FlowValue value) const;

  // Whether every worker has the rules as they are. Only then may flows be learned under them, and
  // only then will no worker leave an older stamp in a connection.
  bool Settled();

  // A sweep removes all that IngressOf rejects. It takes the serial at its start.
  uint64_t serial() const { return serial_; }
  bool NeedsSweep(Holder holder) const { return oldest_[holder].value_or(serial_) != serial_; }
  void Swept(Holder holder, uint64_t serial) { SetOldest(holder, serial); }

  // Connections and pins hold stamps only while they have tables.
  void Join(Holder holder) { SetOldest(holder, serial_); }
  void Leave(Holder holder) { SetOldest(holder, std::nullopt); }

  uint32_t generation() const { return generation_; }

  bool learn;

 private:
  static constexpr uint32_t kStamps = FlowValue::kEndStamp - FlowValue::kFirstStamp;

  uint32_t first_stamp() const { return FlowValue::kFirstStamp + serial_ % kStamps; }
  void Advance();
  bool HasFreeStamp() const;
  void SetOldest(Holder holder, std::optional<uint64_t> serial);
  void Publish(RuleSet& rules);

  Tables& tables_;
  uint32_t interfaces_;
  uint32_t generation_ = 0;
  uint64_t serial_ = 0;                                  // Counts the stamps before those in use.
  std::array<std::optional<uint64_t>, 3> oldest_ = {0};  // That each holder may still bear.
  Reclaimer::Ticket changed_ = 0;
};

}  // namespace roost
