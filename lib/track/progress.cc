#include "lib/track/progress.h"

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
    kStray,  // Out of place, but the ends may know better. It passes, and changes little.
    kInvalid,
    kReopens,
  };

  Kind kind;
  Phase phase = Phase::kFree;  // If it is taken.
};

constexpr Effect To(Phase phase) { return {Effect::kTaken, phase}; }

bool IsOpening(Phase phase) { return phase == Phase::kSynSent || phase == Phase::kSynCrossed; }

Effect OnSyn(Progress now, bool answers) {
  if (IsOpening(now.phase)) return To(answers ? Phase::kSynCrossed : now.phase);
  if (now.phase != Phase::kTimeWait && (now.phase != Phase::kClosed || answers))
    return {answers ? Effect::kInvalid : Effect::kStray};
  return {now.Has(Progress::kFinished) || now.Has(Progress::kOpenerReset) ? Effect::kReopens
                                                                          : Effect::kStray};
}

Effect OnSynAck(Progress now, bool answers) {
  const bool fits = now.phase == Phase::kSynCrossed ||
                    (answers ? now.phase == Phase::kSynSent || now.Has(Progress::kStraySyn)
                             : now.phase == Phase::kSynReceived);
  return fits ? To(Phase::kSynReceived) : Effect{answers ? Effect::kStray : Effect::kInvalid};
}

Effect OnFin(Phase phase) {
  if (IsOpening(phase)) return {Effect::kInvalid};
  if (phase <= Phase::kEstablished) return To(Phase::kFinWait);
  return To(std::max(phase, Phase::kLastAck));
}

Effect OnData(Progress now, bool answers) {
  switch (now.phase) {
    case Phase::kSynSent:
    case Phase::kSynCrossed:
      return {answers ? Effect::kStray : Effect::kInvalid};
    case Phase::kSynReceived:
      return To(answers && !now.Has(Progress::kCrossed) ? now.phase : Phase::kEstablished);
    case Phase::kFinWait:
      return To(Phase::kCloseWait);
    case Phase::kLastAck:
      // After a stray SYN it answers that, and not the FIN (RFC 5961).
      return answers && now.Has(Progress::kStraySyn) ? Effect{Effect::kStray}
                                                     : To(Phase::kTimeWait);
    default:
      return To(now.phase);
  }
}

Effect EffectOf(Progress now, Event event, bool answers) {
  switch (event) {
    case Event::kSyn:
      return OnSyn(now, answers);
    case Event::kSynAck:
      return OnSynAck(now, answers);
    case Event::kFin:
      return OnFin(now.phase);
    case Event::kReset:
      return To(now.Has(Progress::kAnswered) ? Phase::kClosed : Phase::kEnded);
    default:
      return OnData(now, answers);
  }
}

uint8_t FlagsAfter(Progress now, Event event, bool answers, Effect effect) {
  uint8_t flags = now.flags & ~(Progress::kStraySyn | Progress::kOpenerReset);
  if (answers) flags |= Progress::kAnswered;
  if (event == Event::kReset && !answers) flags |= Progress::kOpenerReset;
  if (event == Event::kSyn && effect.kind == Effect::kStray)
    flags = (flags | Progress::kStraySyn) & ~Progress::kCrossed;
  if (effect.phase == Phase::kSynCrossed) flags |= Progress::kCrossed;
  if (effect.phase == Phase::kSynReceived) flags &= ~Progress::kFinished;
  if (effect.phase == Phase::kFinWait) flags |= Progress::kFinished;
  const bool carries_data = now.phase == Phase::kEstablished ||
                            effect.phase == Phase::kEstablished || effect.phase >= Phase::kUdp;
  if (carries_data && (flags & Progress::kAnswered) != 0) flags |= Progress::kSettled;
  return flags;
}

}  // namespace

std::string_view TcpStateName(Phase phase) { return kPhases[static_cast<size_t>(phase)].tcp_name; }

Progress Progress::Completed() const {
  const bool lasts = phase == Phase::kEstablished || phase == Phase::kUdp || phase == Phase::kOther;
  return {phase, opener, flags, lasts && Has(kSettled) && !Has(kStraySyn)};
}

Step Advance(Progress progress, Event event, uint8_t side) {
  const bool answers = side != progress.opener;
  const Effect effect = EffectOf(progress, event, answers);
  if (effect.kind == Effect::kInvalid) return {progress, PacketState::kInvalid, false};
  if (effect.kind == Effect::kReopens) return {{Phase::kEnded}, PacketState::kNew, false};
  const bool taken = effect.kind == Effect::kTaken;
  const Progress next = {taken ? effect.phase : progress.phase, progress.opener,
                         FlagsAfter(progress, event, answers, effect)};
  const bool answered = next.Has(Progress::kAnswered);
  // A SYN that is sent again and again does not keep its connection.
  return {next.Completed(), answered ? PacketState::kEstablished : PacketState::kNew,
          taken && (answered || event != Event::kSyn)};
}

Ticks TicksNow() {
  timespec now{};
  clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
  return now.tv_sec * kTicksPerSecond + now.tv_nsec / (1'000'000'000 / kTicksPerSecond);
}

int32_t Limits::Of(Progress progress) const {
  constexpr int32_t kUnansweredTcp = 300;
  constexpr int32_t kUnansweredUdp = 30;
  const bool answered = progress.Has(Progress::kAnswered);
  int32_t seconds = kPhases[static_cast<size_t>(progress.phase)].seconds;
  if (progress.phase == Phase::kUdp) {
    seconds = answered ? udp_seconds : std::min(udp_seconds, kUnansweredUdp);
  } else if (progress.phase == Phase::kEstablished) {
    seconds = answered ? tcp_seconds : std::min(tcp_seconds, kUnansweredTcp);
  } else if (progress.phase < Phase::kUdp) {
    seconds = std::min(seconds, tcp_seconds);
  }
  return seconds * kTicksPerSecond;
}

}  // namespace roost::track
