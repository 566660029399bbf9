// The numbers of one TCP segment, by which later ones of its connection are judged.
//
// To follow the windows, a worker would have to write for every packet. A connection keeps numbers
// only where it turns: until it is assured, and from a FIN or a reset on.
#pragma once

#include <cstdint>

#include "lib/track/state.h"

namespace roost::track {

class Landmark {
 public:
  Landmark() = default;
  explicit Landmark(uint64_t bits) : bits_(bits) {}
  Landmark(const Sequence& sequence, uint8_t side)
      : bits_(uint64_t{sequence.end} << 32 | (sequence.ack & ~1U) | side) {}

  // Whether a segment that leaves its connection in that state is to be its landmark.
  static bool IsSetBy(Event event, uint8_t side, State after) {
    if (event == Event::kSynAck) return after.phase == Phase::kSynReceived && side != after.opener;
    if (event == Event::kFin || event == Event::kReset) return after.is_open();
    return after.phase == Phase::kEstablished && !after.Has(State::kAssured);
  }

  // Whether a data segment can only be from a host that has seen the other end's numbers: it
  // answers the SYN-ACK, or fits a stream that was picked up. In a connection that is closing,
  // whether it shows that the ends have ignored the FIN or the reset.
  bool Proves(State state, const Sequence& segment, uint8_t side) const {
    constexpr uint32_t kWindow = 1U << 16;
    constexpr uint32_t kMostInFlight = 1U << 26;
    const auto is_near = [](uint32_t a, uint32_t b) { return a - b + kWindow <= 2 * kWindow; };
    const bool answers = side != (bits_ & 1);
    const auto end = static_cast<uint32_t>(bits_ >> 32);
    if (state.phase == Phase::kSynReceived && state.Has(State::kCrossed)) return true;
    if (bits_ == 0) return false;
    if (state.phase >= Phase::kFinWait) {
      const uint32_t behind = end - (answers ? segment.ack : segment.first);
      return behind > (state.phase == Phase::kClosed ? 0 : kMostInFlight);
    }
    return answers && is_near(segment.first, static_cast<uint32_t>(bits_)) &&
           (state.phase == Phase::kSynReceived ? segment.ack == end : is_near(segment.ack, end));
  }

  explicit operator bool() const { return bits_ != 0; }
  uint64_t bits() const { return bits_; }

 private:
  uint64_t bits_ = 0;
};

}  // namespace roost::track
