// The one step with effects: it charges rates, moves connections on, pins, opens, holds, counts and
// drops.
//
// Most packets change nothing that another reads, and are taken together. The others are taken in
// turn, each with the later packets of its connection. The stages saw the tables as they were
// before the burst, so such a packet may find its columns out of date. It is then decided anew.
#include "daemon/worker/context.h"

namespace roost {
namespace {

template <typename Family>
class Committer {
 public:
  Committer(WorkerContext& context, Burst<Family>& burst)
      : context_(context), burst_(burst), held_(context.held) {}

  // Takes the `rest` that need it in turn, and gives the packets up to where it has stopped, less
  // those that it has held or put back.
  [[gnu::noinline]] uint32_t TakeInTurn(uint32_t& rest) {
    uint32_t done = std::exchange(rest, 0);
    burst_.in_turn |= BehindLines(done & ~burst_.in_turn);
    for (uint32_t ahead = done; (ahead & burst_.in_turn) != 0 && context_.again.empty();) {
      const size_t i = *Bits(ahead & burst_.in_turn);
      ahead &= ~FirstBits(i + 1);
      const Result result = Take(i);
      if (result == Result::kStale) context_.again.push_back(History(i));
      if (result != Result::kDone) done &= ~(1U << i);
      if (result != Result::kStale && HasBit(burst_.first_fragments, i))
        NoteFirstFragment(i, result);
      if (const uint32_t others = ahead & ~burst_.in_turn; others != 0) {
        burst_.in_turn |= OfSameConnection(i, others);
        if (result == Result::kHeldForNeighbour) burst_.in_turn |= BehindLines(others);
      }
      if (!context_.again.empty()) rest = ahead;
    }
    if (opening_count_ != 0) {
      context_.requests.openings.Push({context_.openings.data(), opening_count_});
      context_.dataplane.requests.bell.Sound();
    }
    return done & ~rest;
  }

  // Each rule takes all its packets at once. One that has been held does not pay twice.
  [[gnu::noinline]] void Police(uint32_t packets) {
    const Verdicts& verdicts = burst_.verdicts;
    for (const size_t i : Bits(packets & burst_.resumed)) {
      if (burst_.histories[i].paid == LimitsOf(i)) packets ^= 1U << i;
    }
    for (const size_t i : Bits(packets & verdicts.passed.any)) {
      if (!IsWithinPassedLimits(i)) packets ^= 1U << i;
    }
    packets &= verdicts.limited;
    while (packets != 0) {
      const size_t first = *Bits(packets);
      const uint32_t alike = verdicts.Matching(verdicts.matches[first]) & packets;
      Charge(verdicts.slot(first), alike);
      packets ^= alike;
    }
  }

 private:
  enum class Result : uint8_t { kDone, kHeld, kHeldForNeighbour, kStale };
  using Fate = track::FirstFragment::Fate;

  // Null if it has none.
  Limiter* LimiterOf(RuleSlot slot) const {
    const RuleSet& rules = burst_.rules();
    return rules.decision(slot).limited ? rules.rule(slot).details->limiter.get() : nullptr;
  }

  // A hash of those on the packet's way.
  uint64_t LimitsOf(size_t i) const {
    uint64_t hash = 0;
    const auto add = [&](RuleSlot slot) {
      if (const Limiter* const limiter = LimiterOf(slot))
        hash = Mix(hash + reinterpret_cast<uintptr_t>(limiter));
      return true;
    };
    burst_.policy.ForEachPassed(burst_.verdicts, i, add);
    add(burst_.verdicts.slot(i));
    return hash;
  }

  // Drops those that are over the rule's limit. Returns whether all are within it.
  bool Charge(RuleSlot slot, uint32_t packets) {
    if (!now_) now_ = std::chrono::steady_clock::now();
    const uint32_t over =
        LimiterOf(slot)->Police(context_.number, packets, burst_.keys, burst_.sizes, *now_);
    for (const size_t i : Bits(over)) burst_.MarkDropped(i, Drop::kRuleLimit);
    return over == 0;
  }

  // A limit that drops it becomes the rule that decides, so it meets no later one.
  bool IsWithinPassedLimits(size_t i) {
    Verdicts& verdicts = burst_.verdicts;
    RuleSlot over = kNoRule;
    burst_.policy.ForEachPassed(verdicts, i, [&](RuleSlot slot) {
      if (LimiterOf(slot) != nullptr && !Charge(slot, 1U << i)) over = slot;
      return over == kNoRule;
    });
    if (over == kNoRule) return true;
    const Decision decision = burst_.rules().decision(over);
    verdicts.matches[i] = MatchFor(over, decision);
    verdicts.logged = (verdicts.logged & ~(1U << i)) | static_cast<uint32_t>(decision.logs) << i;
    return false;
  }

  Held& History(size_t i) {
    if (!HasBit(burst_.resumed, i))
      burst_.histories[i] = {burst_.packets[i], 0, burst_.ingress[i], kNoOutcome};
    burst_.resumed |= 1U << i;
    return burst_.histories[i];
  }

  Result Refuse(size_t i, Drop reason, IcmpError error = IcmpError::kNone) {
    burst_.MarkDropped(i, reason, error);
    return Result::kDone;
  }

  Result Hold(size_t i, Wait wait, uint64_t key, HoldLine line) {
    // A flow that ends and opens again and again would have its whole line wait for each opening.
    constexpr uint8_t kMostWaits = 8;
    if (!held_.HasRoom(wait, line) ||
        (wait == Wait::kConnection && ++History(i).waits > kMostWaits))
      return Refuse(i, Drop::kControlBusy);
    held_.Add(wait, key, line, History(i), burst_.now);
    return Result::kHeld;
  }

  std::pair<Wait, uint64_t> NeighbourOf(size_t i) const {
    const uint32_t index = burst_.forwardings[i].index;
    if (!HasBit(burst_.on_link, i)) return {Wait::kGateway, Mix(index)};
    const FlowKey<Family> host = {{}, burst_.destinations[i], index};
    return {Wait::kHost, context_.dataplane.tables.next_hops.HashFlow(host, false)};
  }

  // Those that would overtake a packet that is held.
  uint32_t BehindLines(uint32_t packets) const {
    uint32_t behind = 0;
    for (const size_t i : Bits(held_.size(Wait::kConnection) != 0 ? packets & burst_.examined : 0))
      behind |= static_cast<uint32_t>(held_.Find(burst_.tracking.digest(i)) != HoldQueue::kNone)
                << i;
    const uint32_t to_check = (held_.size(Wait::kGateway) != 0 ? ~burst_.on_link : 0) |
                              (held_.size(Wait::kHost) != 0 ? burst_.on_link : 0);
    for (const size_t i : Bits(packets & to_check & ~(burst_.dropped | burst_.local)))
      behind |= static_cast<uint32_t>(held_.Find(NeighbourOf(i).second) != HoldQueue::kNone) << i;
    return behind;
  }

  uint32_t OfSameConnection(size_t i, uint32_t others) const {
    uint32_t same = 0;
    for (const size_t other : Bits(HasBit(burst_.examined, i) ? others & burst_.examined : 0))
      same |= static_cast<uint32_t>(burst_.tracking.digest(other) == burst_.tracking.digest(i))
              << other;
    return same;
  }

  // Whatever has become of it, the later fragments that wait for it come next.
  void NoteFirstFragment(size_t i, Result result) {
    const auto was_dropped = [&](Drop reason) {
      return HasBit(burst_.dropped, i) && burst_.faults[i].reason == reason;
    };
    const Fate fate = result == Result::kHeld               ? Fate::kHeld
                      : was_dropped(Drop::kConnectionLimit) ? Fate::kNoConnection
                      : was_dropped(Drop::kControlBusy)     ? Fate::kNoRoom
                                                            : Fate::kJudged;
    burst_.snapshot->connections->fragments.Put(burst_.datagrams[i],
                                                AsFirstFragment(burst_, i, fate));
    const HoldLine line = held_.Find(burst_.datagrams[i]);
    if (line == HoldQueue::kNone) return;
    held_.Release(line, kNoOutcome, context_.again);
    std::ranges::reverse(context_.again);
  }

  // These give nothing if the packet is to go on.

  std::optional<Result> FollowFirstFragment(size_t i) {
    // Unless the rules track, its first can only give it a path.
    if (!burst_.tracked && !burst_.verdicts.Passes(i) && !burst_.rules().Needs(kReadsEgress))
      return std::nullopt;
    const uint64_t datagram = burst_.datagrams[i];
    const std::optional<track::FirstFragment>& first = burst_.firsts[i];
    if (burst_.snapshot->connections->fragments.Find(datagram, burst_.now) != first)
      return Result::kStale;
    if (const HoldLine line = first ? held_.Find(first->connection) : HoldQueue::kNone)
      return Hold(i, Wait::kConnection, first->connection, line);
    if (first && first->fate == Fate::kNoConnection) return Refuse(i, Drop::kConnectionLimit);
    if (first && first->fate == Fate::kNoRoom) return Refuse(i, Drop::kControlBusy);
    if ((first && first->fate == Fate::kJudged) || (History(i).outcomes & kNoFirstFragment) != 0)
      return std::nullopt;
    const HoldLine line = held_.Find(datagram);
    if (held_.HasRoom(Wait::kFirstFragment, line))
      return Hold(i, Wait::kFirstFragment, datagram, line);
    History(i).outcomes |= kNoFirstFragment;
    return std::nullopt;
  }

  // The choice is made only now, so that it knows every earlier one.
  std::optional<Result> ChoosePin(size_t i) {
    if (burst_.chooses) return std::nullopt;
    const WeightedPath* const path = ChoosePath(context_.dataplane, burst_, i);
    if (path == nullptr || path->pin == burst_.paths[i]) return std::nullopt;
    if (path->interface != burst_.adjacency(i).interface() && burst_.rules().Needs(kReadsEgress))
      return Result::kStale;
    burst_.paths[i] = path->pin;
    Redirect(context_.dataplane, burst_, i, path->forwarding);
    return HasBit(burst_.dropped, i) ? std::optional(Result::kStale) : std::nullopt;
  }

  // A packet that needs a record is held until that is there, so no answer can come too early.
  std::optional<Result> Open(size_t i, track::Purpose purpose, const track::Finding& finding) {
    const uint8_t outcomes = History(i).outcomes;
    const bool for_pin = purpose == track::Purpose::kPin;
    if ((outcomes & kRefused) != 0 && !for_pin) {
      burst_.MarkDropped(i, Drop::kConnectionLimit);
      return std::nullopt;
    }
    // A full table is asked only once in a tick.
    if ((outcomes & (kOpened | kRefused)) != 0 ||
        (for_pin && burst_.connections().SincePinRefused(burst_.now).value_or(1) <= 0)) {
      if (for_pin) context_.counters.unpinned.Add();
      return std::nullopt;
    }
    if (!burst_.connections().Apply(finding, burst_.now)) return Result::kStale;
    const HoldLine line = held_.next_line();
    const Result result = Hold(i, Wait::kConnection, burst_.tracking.digest(i), HoldQueue::kNone);
    if (result == Result::kHeld)
      context_.openings[opening_count_++] = {burst_.tracking.tuple(i), purpose, line};
    return result;
  }

  // Whether it is to wait. If it cannot, it is dropped.
  bool WaitsForNeighbour(size_t i, Wait wait, HoldLine line) {
    const bool unresolved = HasBit(burst_.unresolved, i);
    if (!unresolved && line == HoldQueue::kNone) return false;
    const uint8_t outcomes = unresolved ? History(i).outcomes : uint8_t{kNoOutcome};
    if ((outcomes & kNeighbourSilent) != 0) {
      burst_.MarkDropped(i, Drop::kNoNeighbour);
    } else if ((outcomes & kNeighbourRefused) != 0) {
      burst_.MarkDropped(i, Drop::kNeighbourLimit);
    } else if (!held_.HasRoom(wait, line)) {
      Refuse(i, line != HoldQueue::kNone ? Drop::kNoNeighbour : Drop::kNeighbourLimit);
    }
    return !HasBit(burst_.dropped, i);
  }

  Result HoldForNeighbour(size_t i, Wait wait, uint64_t key, HoldLine line) {
    const Punt request = {.ingress = burst_.ingress[i],
                          .egress = burst_.adjacency(i).interface(),
                          .next_hop = NextHopOf(context_.dataplane, burst_, i),
                          .worker = static_cast<uint16_t>(context_.number),
                          .line = held_.next_line()};
    if (line == HoldQueue::kNone &&
        !context_.Post(wait == Wait::kGateway ? Punt::kForGateway : Punt::kForHost, request)) {
      return Refuse(i, Drop::kControlBusy);
    }
    History(i).outcomes &= ~kOpened;  // Its record may not last so long.
    Hold(i, wait, key, line);
    return Result::kHeldForNeighbour;
  }

  Result Take(size_t i) {
    const auto passes = [&] { return !HasBit(burst_.dropped, i); };
    track::Finding finding;
    if (HasBit(burst_.later_fragments, i)) {
      if (const auto result = FollowFirstFragment(i)) return *result;
    } else if (HasBit(burst_.examined, i)) {
      const uint64_t connection = burst_.tracking.digest(i);
      if (const HoldLine line = held_.Find(connection))
        return Hold(i, Wait::kConnection, connection, line);
      finding = burst_.tracking.finding(i);
      if (finding.number != 0 &&
          burst_.connections().record(finding.number).Load() != finding.before)
        return Result::kStale;
    }

    const bool wants_pin = passes() && CanPin(burst_, i);
    if (wants_pin && finding.number != 0) {
      if (const auto result = ChoosePin(i)) return *result;
    }
    if (HasBit(burst_.verdicts.limited | burst_.verdicts.passed.any, i)) {
      Police(1U << i);
      if (passes()) History(i).paid = LimitsOf(i);
    }
    if (passes() && wants_pin && finding.number != 0) {
      const track::Tuple<Family> tuple = burst_.tracking.tuple(i);
      finding.after = finding.after.WithPin(tuple.event).WithPath(tuple.side, burst_.paths[i]);
      finding.refreshes = true;
    }
    if (passes() && (HasBit(burst_.opens, i) || (wants_pin && finding.number == 0))) {
      const auto purpose =
          HasBit(burst_.opens, i) ? track::Purpose::kConnection : track::Purpose::kPin;
      if (const auto result = Open(i, purpose, finding)) return *result;
    }

    const bool leaves = passes() && !HasBit(burst_.local, i);
    const auto [wait, neighbour] = leaves ? NeighbourOf(i) : std::pair(Wait::kGateway, 0UL);
    const HoldLine line =
        leaves && held_.size(wait) != 0 ? held_.Find(neighbour) : HoldQueue::kNone;
    const bool waits = leaves && WaitsForNeighbour(i, wait, line);
    if (waits) {
      // It moves its connection on only when it leaves. Its flow must know its path at once.
      finding.after = finding.before.WithPinOf(finding.after);
      finding.refreshes = false;
      finding.landmark = {};
    } else if (!passes() && finding.number != 0) {
      finding.after = finding.after.WithPinOf(finding.before);  // It may be forged.
    }
    if (finding.number != 0 && !burst_.connections().Apply(finding, burst_.now))
      return Result::kStale;
    return waits ? HoldForNeighbour(i, wait, neighbour, line) : Result::kDone;
  }

  WorkerContext& context_;
  Burst<Family>& burst_;
  HoldQueue& held_;
  std::optional<Limiter::Time> now_;
  size_t opening_count_ = 0;
};

template <typename Family>
[[gnu::noinline]] void DropAndDeliver(WorkerContext& context, const Burst<Family>& burst,
                                      uint32_t done) {
  for (const size_t i : Bits(done & burst.dropped)) {
    const auto [reason, error, parameter] = burst.faults[i];
    const bool by_rule =
        reason == Drop::kRuleDrop || reason == Drop::kRuleReject || reason == Drop::kRuleLimit;
    const StoredRule* const rule = by_rule ? &burst.rules().rule(burst.verdicts.slot(i)) : nullptr;
    context.Discard(burst.packets[i], {reason, burst.ingress[i], HasBit(burst.from_host, i), rule},
                    error, parameter);
  }
  for (const size_t i : Bits(done & burst.local & ~burst.dropped)) {
    context.HandOver(HasBit(burst.discovery, i)
                         ? Punt::kDiscovery
                         : context.dataplane.host_flows.ClassOf(burst.Packet(i)),
                     {burst.packets[i], burst.ingress[i]});
  }
}

}  // namespace

template <typename Family>
uint32_t Commit(WorkerContext& context, Burst<Family>& burst, uint32_t& rest) {
  if (rest == burst.all()) {
    for (const size_t i : Bits(burst.padded)) SetPayloadSize(burst.packets[i], burst.sizes[i]);
    burst.in_turn = burst.first_fragments | burst.later_fragments | burst.opens |
                    ((burst.unresolved | burst.unpinned) & ~burst.dropped) |
                    (burst.examined != 0 ? burst.tracking.changing : 0);
  }
  const uint32_t done = burst.in_turn == 0 && context.held.empty()
                            ? std::exchange(rest, 0)
                            : Committer<Family>(context, burst).TakeInTurn(rest);

  const uint32_t together = done & ~burst.in_turn;
  if (burst.examined != 0) burst.tracking.Refresh(burst.tracking.aging & together, burst.now);
  const uint32_t limited = (burst.verdicts.limited | burst.verdicts.passed.any) & together;
  if (limited != 0) Committer<Family>(context, burst).Police(limited);
  RecordVerdicts(context, burst, done);
  const uint32_t leaving = done & ~(burst.dropped | burst.local);
  if (leaving != done) DropAndDeliver(context, burst, done);
  for (const size_t i : Bits(leaving & burst.on_link))
    context.dataplane.tables.next_hops.MarkUsed(burst.neighbours[i]);
  return leaving;
}

template uint32_t Commit(WorkerContext&, Burst<Ipv4>&, uint32_t&);
template uint32_t Commit(WorkerContext&, Burst<Ipv6>&, uint32_t&);

}  // namespace roost
