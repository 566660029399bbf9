// What recent first fragments showed, so that their later ones are judged and routed alike without
// reassembly. VPP calls this shallow virtual reassembly.
//
// Any thread may call anything. An entry's first word is its datagram's secret hash, mixed with all
// its other words. So one that is half written belongs to no datagram, and nothing here orders
// anything. A new entry replaces the oldest of four.
#pragma once

#include <array>
#include <cstdint>
#include <optional>

#include "lib/base/pages.h"
#include "lib/cuckoo/hash.h"
#include "lib/track/state.h"

namespace roost::track {

// How long a later fragment waits for its first.
inline constexpr int32_t kFragmentPatience = kTicksPerSecond;

struct FirstFragment {
  // What the rules cannot tell a later fragment.
  enum class Fate : uint8_t {
    kJudged,
    kHeld,          // It waits for its connection, and is yet to be judged.
    kNoConnection,  // It was dropped, since its connection was refused.
    kNoRoom,        // It was dropped, since it could not wait.
  };

  bool operator==(const FirstFragment&) const = default;

  // Gives a later fragment the first one's fields.
  template <typename Family>
  void CopyTo(FlowKey<Family>& key, PacketTraits& traits) const {
    key = {key.source, key.destination, source_port, destination_port, protocol};
    traits.flags |= flags;
    traits.dscp = dscp;
    traits.detail = detail;
    traits.state = state;
  }

  Ticks seen;
  uint16_t source_port;
  uint16_t destination_port;
  uint64_t connection;  // Its digest.
  uint8_t protocol;
  uint8_t flags;  // These four are the traits'.
  uint8_t dscp;
  uint8_t detail;
  PacketState state;
  Fate fate;
  PinPath path;
  uint16_t length;
  uint8_t hop_limit;
  uint8_t icmp_code;
  uint32_t unused;
};

class FragmentTable {
 public:
  // What the fragments of one datagram share.
  template <typename Family>
  uint64_t Digest(Bytes fragment, const FlowKey<Family>& flow) const {
    const uint32_t identification = IdentificationOf(fragment);
    // Only an IPv6 datagram's first fragment need show its protocol.
    return digests_[Family{}]({flow.source, flow.destination, identification >> 16,
                               identification & 0xffff, Family::kIsV6 ? 0 : flow.protocol});
  }

  void Put(uint64_t datagram, const FirstFragment& first) const;
  std::optional<FirstFragment> Find(uint64_t datagram, Ticks now) const;
  void Clear() const;

 private:
  static constexpr size_t kWays = 4;
  static constexpr size_t kSets = 1 << 14;

  template <typename Family>
  using Hash = cuckoo::ProductHash<FlowKey<Family>>;

  struct Entry {
    uint64_t check;  // Zero while it is free.
    std::array<uint64_t, sizeof(FirstFragment) / sizeof(uint64_t)> words;
  };

  std::span<Entry, kWays> SetOf(uint64_t datagram) const {
    return std::span<Entry, kWays>(&entries_[datagram % kSets * kWays], kWays);
  }

  PerFamily<Hash> digests_{std::in_place, SecretSeed()};
  PageArray<Entry> entries_{kSets * kWays};
};

}  // namespace roost::track
