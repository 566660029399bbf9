#include "lib/track/state.h"

#include <array>
#include <ctime>

namespace roost::track {
namespace {

struct PhaseFacts {
  std::string_view tcp_name;
  int32_t seconds;  // Zero where the config says.
};

constexpr auto kPhases = std::to_array<PhaseFacts>({
    {"", 0},
    {"", 0},
    {"syn_sent", 120},
    {"syn_sent2", 120},
    {"syn_recv", 60},
    {"established", 0},
    {"fin_wait", 120},
    {"close_wait", 60},
    {"last_ack", 30},
    {"time_wait", 120},
    {"close", 10},
    {"", 0},
    {"", 30},
    {"", 600},
});
static_assert(kPhases.size() == static_cast<size_t>(Phase::kOther) + 1);

// What a segment does to its connection.
struct Effect {
  enum Kind : uint8_t {
    kTaken,
    kIgnored,  // Out of place, but the ends may know better. It passes, and changes little.
    kInvalid,
    kReopens,
  };

  Kind kind;
  Phase phase = Phase::kFree;  // If it is taken.
};

constexpr Effect To(Phase phase) { return {Effect::kTaken, phase}; }

bool IsOpening(Phase phase) { return phase == Phase::kSynSent || phase == Phase::kSynCrossed; }

Effect OnSyn(State now, bool answers) {
  if (IsOpening(now.phase)) return To(answers ? Phase::kSynCrossed : now.phase);
  if (now.phase != Phase::kTimeWait && (now.phase != Phase::kClosed || answers))
    return {answers ? Effect::kInvalid : Effect::kIgnored};
  return {now.Has(State::kFinished) || now.Has(State::kOpenerReset) ? Effect::kReopens
                                                                    : Effect::kIgnored};
}

Effect OnSynAck(State now, bool answers) {
  const bool fits = now.phase == Phase::kSynCrossed ||
                    (answers ? now.phase == Phase::kSynSent || now.Has(State::kIgnoredSyn)
                             : now.phase == Phase::kSynReceived);
  return fits ? To(Phase::kSynReceived) : Effect{answers ? Effect::kIgnored : Effect::kInvalid};
}

Effect OnFin(Phase phase) {
  if (IsOpening(phase)) return {Effect::kInvalid};
  if (phase <= Phase::kEstablished) return To(Phase::kFinWait);
  return To(std::max(phase, Phase::kLastAck));
}

Effect OnData(State now, bool answers, bool proves) {
  // The FIN or the reset was forged (RFC 7857, section 2).
  if (proves && now.Has(State::kAssured) && now.phase >= Phase::kFinWait &&
      now.phase <= Phase::kClosed)
    return To(Phase::kEstablished);
  switch (now.phase) {
    case Phase::kSynSent:
    case Phase::kSynCrossed:
      return {answers ? Effect::kIgnored : Effect::kInvalid};
    case Phase::kSynReceived:
      return To(proves && (!answers || now.Has(State::kCrossed)) ? Phase::kEstablished : now.phase);
    case Phase::kFinWait:
      return To(Phase::kCloseWait);
    case Phase::kLastAck:
      // After an ignored SYN it answers that, and not the FIN (RFC 5961).
      return answers && now.Has(State::kIgnoredSyn) ? Effect{Effect::kIgnored}
                                                    : To(Phase::kTimeWait);
    default:
      return To(now.phase);
  }
}

Effect EffectOf(State now, Event event, bool answers, bool proves) {
  switch (event) {
    case Event::kSyn:
      return OnSyn(now, answers);
    case Event::kSynAck:
      return OnSynAck(now, answers);
    case Event::kFin:
      return OnFin(now.phase);
    case Event::kReset:
      return To(now.Has(State::kAnswered) ? Phase::kClosed : Phase::kEnded);
    default:
      return OnData(now, answers, proves);
  }
}

uint8_t FlagsAfter(State now, Event event, bool answers, bool proves, Effect effect) {
  uint8_t flags = now.flags & ~(State::kIgnoredSyn | State::kOpenerReset);
  if (answers) flags |= State::kAnswered;
  if (event == Event::kReset && !answers) flags |= State::kOpenerReset;
  if (event == Event::kSyn && effect.kind == Effect::kIgnored)
    flags = (flags | State::kIgnoredSyn) & ~State::kCrossed;
  if (effect.phase == Phase::kSynCrossed) flags |= State::kCrossed;
  if (effect.phase == Phase::kSynReceived || effect.phase == Phase::kEstablished)
    flags &= ~State::kFinished;
  if (effect.phase == Phase::kFinWait) flags |= State::kFinished;
  const bool carries_data = effect.phase == Phase::kEstablished || effect.phase >= Phase::kUdp;
  if (proves && carries_data && (flags & State::kAnswered) != 0) flags |= State::kAssured;
  return flags;
}

}  // namespace

std::string_view TcpStateName(Phase phase) { return kPhases[static_cast<size_t>(phase)].tcp_name; }

State State::WithConnection(Event event, uint8_t side, bool is_icmp) const {
  State next = *this;
  next.phase = event == Event::kSyn                                           ? Phase::kSynSent
               : protocol == protocol::kTcp                                   ? Phase::kEstablished
               : protocol == protocol::kUdp || protocol == protocol::kUdpLite ? Phase::kUdp
               : is_icmp                                                      ? Phase::kQuery
                                                                              : Phase::kOther;
  next.opener = side;
  next.flags = 0;
  return next;
}

State State::WithoutConnection() const {
  return State{Phase::kEnded, 0, protocol, 0, pin_phase, paths}.Completed();
}

State State::WithPin(Event event) const {
  if (has_pin()) return *this;
  State next = *this;
  next.pin_phase =
      phase >= Phase::kFinWait && phase <= Phase::kClosed ? PinPhase::kClosing : PinPhase::kOpening;
  return AdvancePin(next, event);
}

State State::WithPath(uint8_t side, PinPath path) const {
  State next = *this;
  next.paths[side] = path;
  return next;
}

State State::WithPinOf(State other) const {
  return State{phase, flags, protocol, opener, other.pin_phase, other.paths}.Completed();
}

State State::Completed() const {
  const bool steady = phase == Phase::kEstablished
                          ? Has(kAssured) && !Has(kIgnoredSyn)
                          : (phase == Phase::kUdp || phase == Phase::kOther) && Has(kAnswered);
  State next = *this;
  next.flags &= ~(kSteady | kPinSteady);
  if (pin_phase == PinPhase::kOpening) return next;
  if (steady) next.flags |= kSteady;
  if (has_pin() && (steady || !is_open())) next.flags |= kPinSteady;
  return next;
}

Step Advance(State state, Event event, uint8_t side, bool proves) {
  const bool answers = side != state.opener;
  const Effect effect = EffectOf(state, event, answers, proves);
  if (effect.kind == Effect::kInvalid) return {state, PacketState::kInvalid, false};
  if (effect.kind == Effect::kReopens) return {state.WithoutConnection(), PacketState::kNew, false};
  const bool taken = effect.kind == Effect::kTaken;
  State next = state;
  if (taken) next.phase = effect.phase;
  next.flags = FlagsAfter(state, event, answers, proves, effect);
  const bool answered = next.Has(State::kAnswered);
  // A SYN that is sent again and again does not keep its connection.
  return {next.Completed(), answered ? PacketState::kEstablished : PacketState::kNew,
          taken && (answered || event != Event::kSyn)};
}

// Only after a FIN or a reset does a SYN begin another connection, which chooses anew. Any other
// may be a duplicate, or forged.
State AdvancePin(State state, Event event) {
  if (event == Event::kFin || event == Event::kReset) {
    state.pin_phase = PinPhase::kClosing;
  } else if (event != Event::kSyn && event != Event::kSynAck) {
    if (state.pin_phase == PinPhase::kOpening) state.pin_phase = PinPhase::kRunning;
  } else if (state.pin_phase == PinPhase::kClosing) {
    state.pin_phase = PinPhase::kOpening;
    state.paths = {};
  }
  return state.Completed();
}

Ticks TicksNow() {
  timespec now{};
  clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
  return now.tv_sec * kTicksPerSecond + now.tv_nsec / (1'000'000'000 / kTicksPerSecond);
}

int32_t Limits::Of(State state) const {
  constexpr int32_t kUnprovenTcp = 300;
  constexpr int32_t kUnansweredUdp = 30;
  const bool answered = state.Has(State::kAnswered);
  int32_t seconds = kPhases[static_cast<size_t>(state.phase)].seconds;
  if (state.phase == Phase::kUdp) {
    seconds = answered ? udp_seconds : std::min(udp_seconds, kUnansweredUdp);
  } else if (state.phase == Phase::kEstablished) {
    seconds = state.Has(State::kAssured) ? tcp_seconds : std::min(tcp_seconds, kUnprovenTcp);
  } else if (state.phase < Phase::kUdp) {
    seconds = std::min(seconds, tcp_seconds);
  }
  return seconds * kTicksPerSecond;
}

}  // namespace roost::track
