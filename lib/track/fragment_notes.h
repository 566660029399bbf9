// What was found for recent first fragments, for their later ones to take.
//
// Any thread may call anything. A note is one word that says all, so none is seen in part and they
// order nothing. It is known by 46 bits of a secret hash. The oldest of four yields to a new one.
#pragma once

#include <cstdint>
#include <optional>
#include <span>

#include "lib/base/pages.h"
#include "lib/track/progress.h"

namespace roost::track {

// How long a later fragment waits for its first.
inline constexpr int32_t kFragmentPatience = kTicksPerSecond;

// A value plus one fits ValueBits bits, and the time has the rest of 32.
template <typename Value, int ValueBits>
class DatagramNotes {
 public:
  // `datagram` is the digest of DatagramOf.
  void Note(uint64_t datagram, Value value, Ticks now) const {
    uint64_t* const set = SetOf(datagram);
    uint64_t* place = set;
    for (uint64_t* way = set; way != set + kWays && !IsOf(Load(place), datagram); ++way) {
      if (IsOf(Load(way), datagram) || AgeOf(Load(way), now) > AgeOf(Load(place), now)) place = way;
    }
    __atomic_store_n(place,
                     datagram >> 32 << 32 | now << ValueBits | (static_cast<uint32_t>(value) + 1),
                     __ATOMIC_RELAXED);
  }

  std::optional<Value> Find(uint64_t datagram, Ticks now) const {
    const uint64_t* const set = SetOf(datagram);
    for (size_t way = 0; way < kWays; ++way) {
      const uint64_t note = Load(set + way);
      if (IsOf(note, datagram) && AgeOf(note, now) <= kLifetime)
        return static_cast<Value>((note & kValueMask) - 1);
    }
    return std::nullopt;
  }

  void Clear() const {
    for (uint64_t& note : std::span(notes_.data(), notes_.size()))
      __atomic_store_n(&note, 0, __ATOMIC_RELAXED);
  }

 private:
  static constexpr size_t kWays = 4;
  static constexpr size_t kSets = 1 << 14;
  static constexpr uint32_t kValueMask = (1 << ValueBits) - 1;
  static constexpr uint32_t kLifetime = 5 * kTicksPerSecond;

  static uint64_t Load(const uint64_t* note) { return __atomic_load_n(note, __ATOMIC_RELAXED); }
  static bool IsOf(uint64_t note, uint64_t datagram) { return (note ^ datagram) >> 32 == 0; }

  // Plus a tick, since another thread may have read the clock later.
  static uint32_t AgeOf(uint64_t note, Ticks now) {
    if (note == 0) return UINT32_MAX;
    return (((now + 1) << ValueBits) - (static_cast<uint32_t>(note) & ~kValueMask)) >> ValueBits;
  }

  uint64_t* SetOf(uint64_t datagram) const { return &notes_[datagram % kSets * kWays]; }

  PageArray<uint64_t> notes_{kSets * kWays};
};

using FragmentNotes = DatagramNotes<PacketState, 3>;

}  // namespace roost::track
