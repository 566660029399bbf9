// The readers' side of an image, an address at a time. fib_lookup_avx512.cc takes sixteen.
#include <algorithm>
#include <bit>

#include "lib/route/fib_image.h"

namespace roost::fib {
namespace {

// Pairs with the writer's stores in fib_image.cc.
template <typename T>
T Acquire(const T& shared) {
  return __atomic_load_n(&shared, __ATOMIC_ACQUIRE);
}

// The leaf's group, or if it has none the one in hand.
uint32_t Better(uint32_t group, uint32_t leaf) {
  return (group & -static_cast<uint32_t>(GroupOf(leaf) == kNoRoute)) | leaf;
}

int Deepest(uint32_t levels) { return 31 - std::countl_zero(levels); }

// The levels still to probe, once a node has given `leaf`. A route ends the search among shallower
// stems.
uint32_t LevelsAfter(uint32_t levels, uint32_t leaf) {
  return (levels & -static_cast<uint32_t>(GroupOf(leaf) == kNoRoute)) | LevelsOf(leaf);
}

}  // namespace

template <typename Family>
[[gnu::noinline]] void Image<Family>::ProbeStems(std::span<const Address<Family>> addresses,
                                                 const uint32_t* leaves, GroupId* groups) const {
  const auto& stems = stems_.Read();
  const Leaf* const arena = leaves_.data();
  uint32_t levels[kBurst];
  uint8_t open[kBurst];
  size_t open_count = 0;
  for (size_t i = 0; i < addresses.size(); ++i) {
    levels[i] = LevelsOf(leaves[i]);
    open[open_count] = i;
    open_count += levels[i] != 0;
  }

  while (open_count != 0) {
    Stem<Family> keys[kBurst];
    uint8_t bytes[kBurst];
    for (size_t j = 0; j < open_count; ++j) {
      const size_t i = open[j];
      const int level = Deepest(levels[i]);
      levels[i] ^= 1U << level;
      keys[j] = Stem<Family>::Of(addresses[i], level);
      bytes[j] = addresses[i].bytes[StemBits(level) / 8];
    }
    cuckoo::Value nodes[kBurst];
    stems.Lookup({keys, open_count}, nodes);

    uint8_t found[kBurst];
    size_t found_count = 0;
    for (size_t j = 0; j < open_count; ++j) {
      __builtin_prefetch(&SectionOf(nodes[j], bytes[j]));
      __builtin_prefetch(&arena[nodes[j] + kHeadLeaves + 2]);
      found[found_count] = j;
      found_count += nodes[j] != cuckoo::kAbsent;
    }
    for (size_t k = 0; k < found_count; ++k) {
      const size_t j = found[k];
      const size_t i = open[j];
      const uint32_t leaf = arena[LeafIn(nodes[j], bytes[j])];
      groups[i] = GroupOf(Better(groups[i], leaf));
      levels[i] = LevelsAfter(levels[i], leaf);
    }

    size_t still_open = 0;
    for (size_t j = 0; j < open_count; ++j) {
      const uint8_t i = open[j];
      open[still_open] = i;
      still_open += levels[i] != 0;
    }
    open_count = still_open;
  }
}

// Replaces each leaf that points to a child by the last on the way, with the best group so far.
template <typename Family>
void Image<Family>::FollowChildren(std::span<const Address<Family>> addresses,
                                   uint32_t* leaves) const {
  const Leaf* const arena = leaves_.data();
  uint32_t groups[kBurst] = {};
  uint8_t open[kBurst];
  size_t count = 0;
  for (size_t i = 0; i < addresses.size(); ++i) {
    open[count] = i;
    count += leaves[i] >> 31;
  }
#pragma GCC unroll 3
  for (int level = 0; level < kFirstHashedLevel<Family>; ++level) {
    uint32_t places[kBurst];
    for (size_t j = 0; j < count; ++j) {
      const size_t i = open[j];
      const uint32_t node = leaves[i] - kChild;
      const uint8_t byte = addresses[i].bytes[StemBits(level) / 8];
      const Section& section =
          reinterpret_cast<const Section*>(&arena[node])[byte / Section::kLeaves];
      places[j] = node + section.RunOf(byte);
      groups[i] = Better(groups[i], Acquire(section.displaced));
      __builtin_prefetch(&arena[places[j]]);
    }
    size_t still_open = 0;
    for (size_t j = 0; j < count; ++j) {
      const uint8_t i = open[j];
      const uint32_t leaf = leaves[i] = Acquire(arena[places[j]]);
      if (level + 1 == kFirstHashedLevel<Family>) continue;
      const Leaf* const child = &arena[(leaf - kChild) & -(leaf >> 31)];
      __builtin_prefetch(child);
      __builtin_prefetch(child + kHeadLeaves + 2);
      open[still_open] = i;
      still_open += leaf >> 31;
    }
    count = still_open;
  }
  for (size_t i = 0; i < addresses.size(); ++i) leaves[i] = Better(groups[i], leaves[i]);
}

template <typename Family>
void Image<Family>::LookupInline(std::span<const Address<Family>> addresses,
                                 GroupId* groups) const {
  const uint64_t* const index = index_.data();
  const Leaf* const arena = leaves_.data();
  uint32_t leaves[kBurst];
  // The few words of the index that IPv6 uses stay in cache.
  for (size_t i = 0; !Family::kIsV6 && i < addresses.size(); ++i)
    __builtin_prefetch(&index[IndexOf(LoadBig<uint32_t>(&addresses[i]))]);
  for (size_t i = 0; i < addresses.size(); ++i) {
    const auto top = LoadBig<uint32_t>(&addresses[i]);
    const uint32_t offset = LeafOffset(Acquire(index[IndexOf(top)]), top);
    if constexpr (Family::kIsV6) {
      leaves[i] = Acquire(arena[offset]);
    } else {
      __builtin_prefetch(&arena[leaves[i] = offset]);
    }
  }
  if constexpr (Family::kIsV6) FollowChildren(addresses, leaves);

  uint32_t all = 0;
  for (size_t i = 0; i < addresses.size(); ++i) {
    if constexpr (!Family::kIsV6) leaves[i] = Acquire(arena[leaves[i]]);
    groups[i] = GroupOf(leaves[i]);
    all |= leaves[i];
  }
  if (LevelsOf(all) != 0) ProbeStems(addresses, leaves, groups);
}

// The same code, with the bit instructions that come with AVX2.
template <typename Family>
[[ROOST_AVX2, gnu::flatten]] void Image<Family>::LookupAvx2(
    std::span<const Address<Family>> addresses, GroupId* groups) const {
  LookupInline(addresses, groups);
}

template <typename Family>
void Image<Family>::Lookup(std::span<const Address<Family>> addresses, GroupId* groups) const {
  constexpr size_t kFewestForVectors = 6;
  if (isa_ == Isa::kAvx512 && addresses.size() >= kFewestForVectors) {
    LookupAvx512(addresses, groups);
  } else if (isa_ == Isa::kPortable) {
    LookupInline(addresses, groups);
  } else {
    LookupAvx2(addresses, groups);
  }
}

template <typename Family>
int Image<Family>::LinesRead(const Address<Family>& address) const {
  int lines = 2;
  const auto read_node = [&](uint32_t node, int level) {
    const uint8_t byte = address.bytes[StemBits(level) / 8];
    const size_t section = node * sizeof(Leaf) + byte / Section::kLeaves * sizeof(Section);
    size_t read[] = {section / kCacheLine, (section + sizeof(Section) - 1) / kCacheLine,
                     LeafIn(node, byte) * sizeof(Leaf) / kCacheLine};
    lines += std::unique(std::begin(read), std::end(read)) - read;
    return leaves_[LeafIn(node, byte)];
  };
  uint32_t leaf = leaves_[PointerTo(address, 0)];
  for (int level = 0; (leaf & kChild) != 0; ++level) leaf = read_node(leaf - kChild, level);
  for (uint32_t levels = LevelsOf(leaf); levels != 0;) {
    const int level = Deepest(levels);
    levels ^= 1U << level;
    const auto stem = Stem<Family>::Of(address, level);
    lines += stems_.Read().Accesses(stem);
    const uint32_t node = stems_.Read().Find(stem);
    if (node != cuckoo::kAbsent) levels = LevelsAfter(levels, read_node(node, level));
  }
  return lines;
}

template void Image<Ipv4>::Lookup(std::span<const Address<Ipv4>>, GroupId*) const;
template void Image<Ipv6>::Lookup(std::span<const Address<Ipv6>>, GroupId*) const;
template void Image<Ipv4>::ProbeStems(std::span<const Address<Ipv4>>, const uint32_t*,
                                      GroupId*) const;
template void Image<Ipv6>::ProbeStems(std::span<const Address<Ipv6>>, const uint32_t*,
                                      GroupId*) const;
template int Image<Ipv4>::LinesRead(const Address<Ipv4>&) const;
template int Image<Ipv6>::LinesRead(const Address<Ipv6>&) const;

}  // namespace roost::fib
