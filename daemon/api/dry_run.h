// A packet that no port has received, for `explain` and `classify`. It takes the workers' stages,
// and nothing is committed.
#pragma once

#include <memory>

#include "daemon/worker/stages.h"
#include "lib/formats/rules/rule_syntax.h"

namespace roost::api {

// A number that no interface has.
inline constexpr InterfaceId kNoPort = kAnyInterface - 1;

// What a packet is made of, where only its flow is given.
struct PacketFields {
  FlowTuple tuple;
  uint8_t dscp = 0;
  uint8_t hop_limit = 64;
  uint16_t length = tuple.is_v6() ? 80 : 60;
  bool is_fragment = false;  // The first of its datagram.
  uint8_t tcp_flags = tcp_flag::kSyn;
  IcmpHeader icmp = {};
};

Datagram BuildPacket(const PacketFields& fields);

// The interface by which the routes lead to the address, or kNoPort.
InterfaceId PortToward(const Dataplane& dataplane, const IpAddress& address);

template <typename Family>
class DryRun {
 public:
  explicit DryRun(const Dataplane& dataplane) : dataplane_(dataplane) {}

  // The columns hold until the control thread's next pause.
  Burst<Family>& Parse(Bytes packet, InterfaceId ingress, const Snapshot& snapshot,
                       track::Ticks now) {
    constexpr size_t kAlwaysRead = sizeof(IpHeader<Family>) + 16;
    bytes_.assign(packet.begin(), packet.end());
    bytes_.resize(std::max(packet.size(), kAlwaysRead));
    Burst<Family>& burst = *burst_;
    burst.snapshot = &snapshot;
    burst.now = now;
    burst.size = 1;
    burst.headers[0] = &HeaderAt<IpHeader<Family>>(bytes_.data());
    burst.sizes[0] = std::min<size_t>(packet.size(), UINT16_MAX);
    burst.ingress[0] = ingress;
    roost::Parse(dataplane_, burst);
    return burst;
  }

  const Burst<Family>& Decide() {
    DecideAlone(dataplane_, *burst_);
    return *burst_;
  }

 private:
  const Dataplane& dataplane_;
  Datagram bytes_;

  // A coroutine's frame is not aligned enough for it.
  std::unique_ptr<Burst<Family>> burst_ = std::make_unique<Burst<Family>>();
};

// What the flows and the rules have made of a packet.
struct Ruling {
  std::string_view action = "accept";  // Or "limit", "via", "drop" or "reject".
  // The rule that gave the verdict. If none did, the first `via` or else the first limit.
  RuleSlot rule = kNoRule;
  std::vector<RuleSlot> passed;  // Those that it has matched and gone on from.
};

template <typename Family>
Ruling RulingOf(const Burst<Family>& burst) {
  if (!burst.filtered) return {};
  const Verdicts& verdicts = burst.verdicts;
  Ruling ruling = {ToString(verdicts.decision(0).verdict), verdicts.slot(0)};
  RuleSlot limit = verdicts.limited != 0 ? ruling.rule : kNoRule;
  burst.policy.ForEachPassed(verdicts, 0, [&](RuleSlot slot) {
    const Decision decision = burst.rules().decision(slot);
    if (ruling.rule == kNoRule && decision.Steers(Family::kIsV6)) ruling.rule = slot;
    if (limit == kNoRule && decision.limited) limit = slot;
    ruling.passed.push_back(slot);
    return true;
  });
  if (ruling.rule == kNoRule) ruling.rule = limit;
  if (limit != kNoRule && ruling.action == "accept") ruling.action = "limit";
  return ruling;
}

}  // namespace roost::api
