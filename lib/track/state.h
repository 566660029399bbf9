// A record's state, what a packet makes of that, and how long the record may then be idle.
//
// The connection is as in Linux's conntrack, less most of the sequence numbers; docs/connections.md
// has the differences. The pin lasts by rules of its own, since a balancer may see only one
// direction, and must keep a flow to its path whatever the rules call its packets.
#pragma once

#include <algorithm>
#include <array>
#include <chrono>
#include <cstdint>
#include <string_view>

#include "lib/route/ids.h"
#include "lib/track/tuple.h"

namespace roost::track {

// These numbers, and those of the flags, are saved across a restart.
enum class Phase : uint8_t {
  kFree,   // The record is not in use.
  kEnded,  // It holds no connection. The writer frees it, unless it holds a pin.
  kSynSent,
  kSynCrossed,  // Both ends have sent a SYN.
  kSynReceived,
  kEstablished,
  kFinWait,
  kCloseWait,
  kLastAck,
  kTimeWait,
  kClosed,
  kUdp,
  kQuery,
  kOther,
};

// As Linux names the phases of TCP. Empty for the rest.
std::string_view TcpStateName(Phase phase);

enum class PinPhase : uint8_t { kNone, kOpening, kRunning, kClosing };

// One word, so that one exchange changes the connection and the pin.
struct alignas(8) State {
  enum Flag : uint8_t {
    kAnswered = 1,
    kAssured = 2,  // Both ends are really there. It is not evicted until it has closed.
    kCrossed = 4,
    kFinished = 8,  // It has had a FIN.

    // What the last packet was.
    kIgnoredSyn = 16,
    kOpenerReset = 32,

    // Data from either end changes nothing, and its time need not be exact: while the rules track,
    // and it is `established`; and while only pins are kept. They follow from the rest.
    kSteady = 64,
    kPinSteady = 128,
  };

  // These keep what they do not name. The first is for an event that CanOpen.
  State WithConnection(Event event, uint8_t side, bool is_icmp) const;
  State WithoutConnection() const;
  State WithPin(Event event) const;  // It has no path yet.
  State WithPath(uint8_t side, PinPath path) const;
  State WithPinOf(State other) const;

  // Sets kSteady and kPinSteady.
  State Completed() const;

  bool operator==(const State&) const = default;
  bool Has(Flag flag) const { return (flags & flag) != 0; }
  bool is_open() const { return phase > Phase::kEnded; }
  bool has_closed() const { return phase >= Phase::kLastAck && phase <= Phase::kClosed; }
  bool has_pin() const { return pin_phase != PinPhase::kNone; }
  bool empty() const { return !is_open() && !has_pin(); }

  Phase phase = Phase::kEnded;
  uint8_t flags = 0;
  uint8_t protocol = 0;  // The rest of the key lies beside the state.
  uint8_t opener : 4;    // Its side.
  PinPhase pin_phase : 4;
  std::array<PinPath, 2> paths = {};  // By side.
};

struct Step {
  State next;
  PacketState state;  // kNew with an ended connection: the packet is to open another.
  bool refreshes;
};

// For an open connection, and an event that belongs to one. A TCP segment `proves` as its landmark
// says, and a datagram if it comes a while after the first answer.
Step Advance(State state, Event event, uint8_t side, bool proves);

// For a record that has a pin.
State AdvancePin(State state, Event event);

// Time in eighths of a second. It wraps, so only differences count.
using Ticks = uint32_t;
inline constexpr int32_t kTicksPerSecond = 8;
using TickDuration = std::chrono::duration<int64_t, std::ratio<1, kTicksPerSecond>>;

// Takes a few nanoseconds.
Ticks TicksNow();

// Negative if another thread has written a later time.
constexpr int32_t Since(Ticks then, Ticks now) { return static_cast<int32_t>(now - then); }

struct Limits {
  static constexpr int32_t kMostSeconds = 366 * 86'400;

  bool operator==(const Limits&) const = default;

  // These four are in ticks.
  int32_t Of(State state) const;
  int32_t OfPin(State state) const {
    const bool lasts = state.protocol == protocol::kTcp && state.pin_phase == PinPhase::kRunning;
    return (lasts ? tcp_seconds : pin_seconds) * kTicksPerSecond;
  }

  // No steady connection, and no pin, has a shorter limit.
  int32_t ShortestSteady() const {
    return std::min({tcp_seconds, udp_seconds, pin_seconds, int32_t{128}}) * kTicksPerSecond;
  }

  // A steady record's time is written only when it is older than this, so that most packets write
  // nothing. Its limit is that much longer.
  int32_t slack() const { return ShortestSteady() / 32; }

  // A time that was written before these limits held may be staler.
  int32_t SlackFor(Ticks seen) const {
    return Since(seen, lowered) > 0 ? 128 * kTicksPerSecond / 32 : slack();
  }

  int32_t tcp_seconds = 86'400;
  int32_t udp_seconds = 120;
  int32_t pin_seconds = 60;  // Of a pin other than that of a running TCP connection.
  Ticks lowered = 0;         // When the slack last shrank.
};

struct Moment {
  // What is left of a record that was last used then. A pin lasts at least as its connection does.
  State Remaining(State state, Ticks seen) const {
    const int32_t idle = Since(seen, now);
    if (state.is_open() &&
        idle <= limits.Of(state) + (state.Has(State::kSteady) ? limits.SlackFor(seen) : 0))
      return state;
    if (state.has_pin() && idle <= limits.OfPin(state) + limits.SlackFor(seen))
      return state.is_open() ? state.WithoutConnection() : state;
    return {};
  }

  Ticks now;
  Limits limits;
};

}  // namespace roost::track
