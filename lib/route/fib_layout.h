// The routes as workers read them.
//
// A direct index on the top 19 bits says where the 32 leaves below those lie. So a route of up to
// /24 takes two reads: the index and a leaf.
//
// Longer routes lie in nodes of 256 leaves, one for each stem: a /24, /32, /40, ... that has routes
// up to eight bits longer. A node holds only its own routes, so an update rewrites one node, and a
// lookup reads one cache line of it.
//
// The nodes of the Internet's IPv6 table, up to /48, are children: their parent's leaf points to
// them, which is faster than hashing. The two-bucket table maps all other stems to their nodes. A
// leaf says which levels of those exist below it, and a lookup probes them, deepest first, until a
// node has a route. So a /128 does not cost a walk through every level.
#pragma once

#include <array>
#include <bit>
#include <cstdint>
#include <type_traits>

#include "lib/base/intrinsics.h"
#include "lib/base/isa.h"
#include "lib/base/pages.h"
#include "lib/net/address.h"
#include "lib/route/ids.h"

namespace roost::fib {

inline constexpr int kIndexBits = 19;
inline constexpr int kRootBits = 24;
inline constexpr int kRootLeaves = 1 << (kRootBits - kIndexBits);
inline constexpr int kNodeLeaves = 256;

// A group in the low bits, and above it a bit for each level of stems.
template <typename Family>
using Leaf = std::conditional_t<Family::kIsV6, uint32_t, uint16_t>;

// Or this bit, and a child's NodeId.
inline constexpr uint32_t kChild = 1U << 31;

constexpr GroupId GroupOf(uint32_t leaf) { return leaf & (kGroupIds - 1); }
constexpr uint32_t LevelsOf(uint32_t leaf) { return leaf >> kGroupBits; }

constexpr int StemBits(int level) { return kRootBits + 8 * level; }
constexpr int LevelOf(int prefix_length) { return (prefix_length - kRootBits - 1) / 8; }

// The levels below this one are children.
template <typename Family>
inline constexpr int kFirstHashedLevel = Family::kIsV6 ? LevelOf(48) + 1 : 0;

// The level whose leaves announce stems of `level`. Routes beyond /64 are announced one step
// further down, so that they cost nothing to lookups outside their /64.
inline constexpr int kRootLevel = -1;
constexpr int AnnouncerOf(int level) {
  if (level <= LevelOf(48)) return level - 1;
  return level <= LevelOf(64) ? LevelOf(48) : LevelOf(64);
}

// The arena starts with one leaf for each group, to which a word whose leaves are all alike points.
// So the zero word means no route.
//
// The many IPv4 leaves are kept as runs. Their word has a bit for each leaf that differs from the
// one before it, and above those the offset of the first run. An IPv6 word is the offset of all 32.
template <typename Family>
using IndexWord = std::conditional_t<Family::kIsV6, uint32_t, uint64_t>;

constexpr uint64_t WordOfRuns(uint32_t starts, uint32_t offset) {
  return uint64_t{offset} << 32 | starts;
}

// `top` is the first 32 bits of the address.
constexpr uint32_t IndexOf(uint32_t top) { return top >> (32 - kIndexBits); }
constexpr uint32_t LeafOffset(uint64_t word, uint32_t top) {
  const uint32_t later_leaves = ~(top >> (32 - kRootBits)) % kRootLeaves;
  return (word >> 32) + std::popcount(static_cast<uint32_t>(word) << later_leaves);
}
constexpr uint32_t LeafOffset(uint32_t word, uint32_t top) {
  return word +
         ((top >> (32 - kRootBits)) % kRootLeaves & -static_cast<uint32_t>(word >= kGroupIds));
}

// The runs of equal leaves in an even share of a node.
template <typename Family>
struct alignas(kCacheLine) Line {
  static constexpr uint32_t kRuns = Family::kIsV6 ? 12 : 16;
  static constexpr uint32_t kLeaves =
      kCacheLine / sizeof(Leaf<Family>);  // That it takes in the arena.

  // For a leaf of its share. The load goes past `lasts`, but no match lies there that counts.
  [[ROOST_UNWATCHED]] uint32_t RunOf(uint8_t leaf) const {
    const __m128i wanted = _mm_set1_epi8(static_cast<char>(leaf));
    const __m128i reached =
        _mm_min_epu8(_mm_load_si128(reinterpret_cast<const __m128i*>(this)), wanted);
    return __builtin_ctz(_mm_movemask_epi8(_mm_cmpeq_epi8(reached, wanted)));
  }

  uint8_t lasts[kRuns];  // The last leaf of each run.
  GroupId displaced;     // Of a child: the group of the leaf that points to it instead.
  Leaf<Family> runs[kRuns];
};

// A node is the fewest lines, a power of two, among which its runs fit. Its number is the offset of
// the first, with that power in the low bits.
using NodeId = uint32_t;
inline constexpr uint32_t kPowerBits = 7;

constexpr uint32_t FirstLineOf(NodeId node) { return node & ~(kChild | kPowerBits); }
constexpr uint32_t LinesOf(NodeId node) { return 1U << (node & kPowerBits); }

template <typename Family>
constexpr uint32_t LineOffset(NodeId node, uint32_t leaf) {
  return FirstLineOf(node) + (leaf << (node & kPowerBits)) / kNodeLeaves * Line<Family>::kLeaves;
}

// Follows the groups' own leaves, and has no routes.
inline constexpr NodeId kEmptyNode = kGroupIds;

// A hashed node with only one leaf, as most that lead to a host route are, is not in the arena. Its
// stem's value is this bit, the leaf's place, its levels beyond /64 and its group.
struct LoneLeaf {
  static constexpr uint32_t kFlag = 1U << 31;
  static constexpr int kPlaceAt = 23;
  static constexpr int kFirstLevel = LevelOf(64) + 1;

  static constexpr uint32_t Pack(uint8_t place, uint32_t leaf) {
    return kFlag | place << kPlaceAt | LevelsOf(leaf) >> kFirstLevel << kGroupBits | GroupOf(leaf);
  }
  static constexpr uint32_t At(uint32_t value, uint8_t place) {
    const uint32_t levels = static_cast<uint8_t>(value >> kGroupBits) << kFirstLevel;
    const bool there = static_cast<uint8_t>(value >> kPlaceAt) == place;
    return (levels << kGroupBits | GroupOf(value)) & -static_cast<uint32_t>(there);
  }
};

// The level, and then the bytes of the address up to the stem's length.
template <typename Family>
struct Stem;

template <>
struct Stem<Ipv4> {
  static constexpr size_t kBytes = 4;
  static constexpr int kSlots = 4;

  static Stem Of(const Address<Ipv4>& address, int /*level*/) {
    return {LoadRaw<uint32_t>(&address) << 8};
  }

  uint32_t word;
};

template <>
struct Stem<Ipv6> {
  static constexpr size_t kBytes = 16;
  static constexpr int kSlots = 3;

  static Stem Of(const Address<Ipv6>& address, int level) {
    static constexpr auto kMasks = [] {
      std::array<Uint128, LevelOf(128) + 1> masks{};
      for (int i = 0; i <= LevelOf(128); ++i) masks[i] = (Uint128{1} << StemBits(i)) - 1;
      return masks;
    }();
    const Uint128 bits = (LoadRaw<Uint128>(&address) & kMasks[level]) << 8 | level;
    return {static_cast<uint64_t>(bits), static_cast<uint64_t>(bits >> 64)};
  }

  uint64_t low;
  uint64_t high;
};

}  // namespace roost::fib
