// How far a connection has come, what a packet makes of that, and how long it may then be idle.
// All is as in Linux's conntrack, less the sequence numbers. docs/connections.md has the
// differences.
#pragma once

#include <algorithm>
#include <chrono>
#include <cstdint>
#include <string_view>

#include "lib/track/sighting.h"

namespace roost::track {

// These numbers, and those of the flags, are saved across a restart.
enum class Phase : uint8_t {
  kFree,   // The record is not in use.
  kEnded,  // A reader has ended the connection, and the writer has yet to notice.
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

struct alignas(4) Progress {
  enum Flag : uint8_t {
    kAnswered = 1,
    kSettled = 2,  // Answered, and for TCP past its handshake. It yields to no new connection.
    kCrossed = 4,
    kFinished = 8,  // It has had a FIN.

    // What the last packet was.
    kStraySyn = 16,
    kOpenerReset = 32,
  };

  // After a packet that CanOpen.
  template <typename Family>
  static Progress Opened(const Sighting<Family>& first) {
    const uint32_t number = first.key.protocol;
    const Phase phase = first.event == Event::kSyn ? Phase::kSynSent
                        : number == protocol::kTcp ? Phase::kEstablished
                        : number == protocol::kUdp || number == protocol::kUdpLite ? Phase::kUdp
                        : number == kIcmpOf<Family>                                ? Phase::kQuery
                                                                                   : Phase::kOther;
    return {phase, first.side};
  }

  // Sets `steady` by the rest.
  Progress Completed() const;

  bool operator==(const Progress&) const = default;
  bool Has(Flag flag) const { return (flags & flag) != 0; }
  bool is_open() const { return phase > Phase::kEnded; }

  Phase phase = Phase::kFree;
  uint8_t opener = 0;  // Its side.
  uint8_t flags = 0;

  // Data from either end is `established` and changes nothing, and its time need not be exact.
  bool steady = false;
};

struct Step {
  Progress next;
  PacketState state;  // kNew with an ended connection: the packet is to open another.
  bool refreshes;
};

// For an open connection, and an event that belongs to one.
Step Advance(Progress progress, Event event, uint8_t side);

// Time in eighths of a second. It wraps, so only differences count.
using Ticks = uint32_t;
inline constexpr int32_t kTicksPerSecond = 8;
using TickDuration = std::chrono::duration<int64_t, std::ratio<1, kTicksPerSecond>>;

// Takes a few nanoseconds.
Ticks TicksNow();

// Negative if another thread has written a later time.
constexpr int32_t Since(Ticks then, Ticks now) { return static_cast<int32_t>(now - then); }

struct alignas(8) Limits {
  static constexpr int32_t kMostSeconds = 366 * 86'400;

  bool operator==(const Limits&) const = default;

  // These three are in ticks.
  int32_t Of(Progress progress) const;

  // No steady connection has a shorter limit.
  int32_t ShortestSteady() const {
    return std::min({tcp_seconds, udp_seconds, int32_t{128}}) * kTicksPerSecond;
  }

  // A steady connection's time is written only when it is older than this, so that most packets
  // write nothing. Its limit is that much longer.
  int32_t slack() const { return ShortestSteady() / 32; }

  int32_t tcp_seconds = 86'400;
  int32_t udp_seconds = 120;
};

struct Moment {
  bool HasExpired(Progress progress, Ticks seen) const {
    return Since(seen, now) > limits.Of(progress) + (progress.steady ? limits.slack() : 0);
  }

  Ticks now;
  Limits limits;
};

}  // namespace roost::track
