// Packets as points and rules as boxes, in a space of 16-bit lanes.
//
// A prefix is a range in each lane that it spans, so one vector comparison tests addresses, ports,
// protocol and ingress port at once. A rule that asks more than its box says is "inexact", and is
// checked in full when the box matches.
//
// So that a box is one cache line, an IPv6 address is folded into 96 bits, in one of two ways:
//
//   1. Bits 0 to 63 as they are; 64 to 95 mixed into 96 to 127. Every prefix is still a range, but
//      those of /65 to /111 in one /64 look alike.
//   2. Bits 0 to 63 mixed into 32; 64 to 127 as they are. This tells those apart.
#pragma once

#include <array>
#include <bit>
#include <cstdint>

#include "lib/classify/stored_rule.h"

namespace roost::classify {

template <typename Family>
struct Layout {
  static constexpr int kAddressLanes = Family::kIsV6 ? 6 : 2;
  static constexpr int kSource = 0;
  static constexpr int kDestination = kAddressLanes;
  static constexpr int kSourcePort = 2 * kAddressLanes;
  static constexpr int kDestinationPort = kSourcePort + 1;
  static constexpr int kProtocol = kSourcePort + 2;  // Twice the number, plus one if it has ports.
  static constexpr int kIngress = kSourcePort + 3;
  static constexpr int kLanes = kSourcePort + 4;

  // Which 16 bits of an address a lane holds.
  static constexpr int PieceOf(int lane) { return lane < 4 ? lane : lane + 2; }
};

// The ways of folding: a bit for each address that is folded in the second way.
using View = uint8_t;
inline constexpr View kOfSource = 1;
inline constexpr View kOfDestination = 2;
template <typename Family>
inline constexpr View kViews = Family::kIsV6 ? 4 : 1;

// The first way. A kernel has a twin of it.
constexpr uint32_t FoldMiddle(uint32_t third, uint32_t fourth) {
  return fourth ^ third ^ third >> 16;
}

// The second way. It leaves the third word zero, so the first way then changes nothing.
inline Address<Ipv6> FoldTop(const Address<Ipv6>& address) {
  const auto words = std::bit_cast<std::array<uint32_t, 4>>(address);
  return std::bit_cast<Address<Ipv6>>(
      std::array<uint32_t, 4>{words[0] ^ words[1] * 0x9e3779b1, words[2], 0, words[3]});
}

template <typename Family>
using Lanes = std::array<uint16_t, Layout<Family>::kLanes>;

// A point is inside if no lane here is greater than its own, or than the inverse of its own.
template <typename Family>
struct Box {
  Lanes<Family> low;
  Lanes<Family> inverted_high;
};

template <typename Family>
struct BoxedRule {
  // The bits on which all points of the box agree.
  Lanes<Family> FixedBits() const {
    Lanes<Family> fixed;
    for (size_t i = 0; i < fixed.size(); ++i) {
      const uint16_t differing = box.low[i] ^ ~box.inverted_high[i];
      fixed[i] = 0xffff << std::bit_width(differing);
    }
    return fixed;
  }

  Box<Family> box;
  bool inexact;
};

// Narrows the box that holds every point.
template <typename Family>
class BoxBuilder {
 public:
  explicit BoxBuilder(View view) : view_(view) {}

  void MarkInexact() { boxed_.inexact = true; }
  void SetProtocol(uint8_t number) { protocol_ = number; }
  void SetIngress(InterfaceId port) { Set(L::kIngress, port, port); }

  void SetPrefix(bool of_source, const IpPrefix& stated) {
    Prefix<Family> prefix = stated.As<Family>();
    if constexpr (Family::kIsV6) {
      if (prefix.length > 64) prefix = Folded(prefix, of_source ? kOfSource : kOfDestination);
    }
    const Address<Family> last = prefix.Last();
    for (int i = 0; i < L::kAddressLanes; ++i) {
      Set((of_source ? L::kSource : L::kDestination) + i,
          LoadBig<uint16_t>(&prefix.address.bytes[2 * L::PieceOf(i)]),
          LoadBig<uint16_t>(&last.bytes[2 * L::PieceOf(i)]));
    }
  }

  void SetPorts(bool of_source, PortRange range) {
    Set(of_source ? L::kSourcePort : L::kDestinationPort, range.first, range.last);
    needs_ports_ = true;
  }

  BoxedRule<Family> Finish() {
    if (protocol_) Set(L::kProtocol, 2 * *protocol_ + (needs_ports_ ? 1 : 0), 2 * *protocol_ + 1);
    boxed_.inexact |= needs_ports_ && !protocol_;
    return boxed_;
  }

 private:
  using L = Layout<Family>;

  Prefix<Ipv6> Folded(Prefix<Ipv6> prefix, View which) {
    boxed_.inexact = true;
    if ((view_ & which) != 0) {
      return Prefix<Ipv6>::Of(FoldTop(prefix.address),
                              prefix.length - (prefix.length <= 96 ? 32 : 0));
    }
    uint8_t* const bytes = prefix.address.bytes.data();
    StoreRaw(bytes + 12, FoldMiddle(LoadRaw<uint32_t>(bytes + 8), LoadRaw<uint32_t>(bytes + 12)));
    return Prefix<Ipv6>::Of(prefix.address, prefix.length);
  }

  void Set(int lane, uint32_t low, uint32_t high) {
    boxed_.box.low[lane] = low;
    boxed_.box.inverted_high[lane] = ~high;
  }

  View view_;
  BoxedRule<Family> boxed_ = {};
  std::optional<uint8_t> protocol_;
  bool needs_ports_ = false;
};

// For a rule that is indexed for the family. The view may name only addresses whose prefixes are
// longer than /64.
template <typename Family>
BoxedRule<Family> BoxOf(const StoredRule& rule, View view) {
  BoxBuilder<Family> builder(view);
  const Match& match = *rule.IndexedFor(Family::kIsV6);
  if (match.protocol) builder.SetProtocol(*match.protocol);
  if (match.from) builder.SetPrefix(true, *match.from);
  if (match.to) builder.SetPrefix(false, *match.to);
  if (match.sport) builder.SetPorts(true, *match.sport);
  if (match.dport) builder.SetPorts(false, *match.dport);
  if (rule.has_tests() || rule.decision.continues) builder.MarkInexact();
  if (rule.iif != kAnyInterface) builder.SetIngress(rule.iif);
  return builder.Finish();
}

template <typename Family>
inline void SetPoint(const FlowKey<Family>& key, const PacketTraits& traits, Lanes<Family>& point) {
  // Swaps the bytes of each of four lanes.
  const auto swapped = [](uint64_t word) {
    constexpr uint64_t kLow = 0x00ff00ff00ff00ff;
    return (word & kLow) << 8 | (word >> 8 & kLow);
  };
  const auto word = [&](size_t at) { return LoadRaw<uint64_t>(BytesOf(key).data() + at); };
  const auto half = [&](size_t at) {
    return uint64_t{LoadRaw<uint32_t>(BytesOf(key).data() + at)};
  };
  const uint64_t rest = uint64_t{2 * key.protocol + (traits.flags & PacketTraits::kHasPorts)}
                            << 32 |
                        uint64_t{traits.ingress} << 48;
  StoreRaw(&point[0], swapped(word(0)));
  if constexpr (Family::kIsV6) {
    StoreRaw(&point[4], swapped(FoldMiddle(half(8), half(12)) | half(16) << 32));
    StoreRaw(&point[8], swapped(half(20) | uint64_t{FoldMiddle(half(24), half(28))} << 32));
  }
  StoreRaw(&point[Layout<Family>::kSourcePort], swapped(half(2 * sizeof(key.source))) | rest);
}

template <size_t N>
bool IsSubset(const std::array<uint16_t, N>& mask, const std::array<uint16_t, N>& of) {
  uint64_t beyond = 0;
  for (size_t i = 0; i < N; i += 4)
    beyond |= LoadRaw<uint64_t>(&mask[i]) & ~LoadRaw<uint64_t>(&of[i]);
  return beyond == 0;
}

inline constexpr uint32_t kHashMixer = 0x9e3779b1;
inline constexpr int kHashTurn = 15;

// Hashes the masked bits of a point, whose 32-bit words word(i) gives. The rules decide what lies
// in the index and senders only read it, so this needs no secret.
template <size_t N, typename Word>
inline uint32_t HashWords(const std::array<uint16_t, N>& mask, const Word& word) {
  uint32_t hash = 0;
#pragma GCC unroll 8
  for (size_t i = 0; i < N / 2; ++i)
    hash = (std::rotl(hash, kHashTurn) ^ (word(i) & LoadRaw<uint32_t>(&mask[2 * i]))) * kHashMixer;
  return hash;
}

template <size_t N>
inline uint32_t HashMasked(const std::array<uint16_t, N>& point,
                           const std::array<uint16_t, N>& mask) {
  return HashWords(mask, [&](size_t i) { return LoadRaw<uint32_t>(&point[2 * i]); });
}

}  // namespace roost::classify
