// The reads of a route lookup, an address at a time. fib_kernels_avx512.h has the twin that takes
// sixteen IPv6 addresses. Each read is made for the whole burst before the next, so that the cache
// misses overlap.
#pragma once

#include <span>

#include "lib/route/fib_layout.h"
#include "lib/route/fib_search.h"

namespace roost::fib {

// Pairs with the writer's stores in fib_image.cc.
template <typename T>
T Acquire(const T& shared) {
  return __atomic_load_n(&shared, __ATOMIC_ACQUIRE);
}

// The leaf's group, or if it has none the one in hand.
inline uint32_t Better(uint32_t group, uint32_t leaf) {
  return (group & -static_cast<uint32_t>(GroupOf(leaf) == kNoRoute)) | leaf;
}

// Where a child's first runs lie. Most nodes have few, so these are the ones that will be read.
inline constexpr uint32_t kFirstRuns = sizeof(NodeHead) / sizeof(Leaf<Ipv6>) + 3;

struct PortableKernel {
  using V4 = std::span<const Address<Ipv4>>;
  using V6 = std::span<const Address<Ipv6>>;

  static void FetchIndex(const uint64_t* index, V4 addresses) {
    for (const Address<Ipv4>& address : addresses) Prefetch(&index[IndexOf(address.number())]);
  }

  static void ReadIndex(const uint64_t* index, const Leaf<Ipv4>* arena, V4 addresses,
                        Search<Ipv4>& search) {
    const size_t count = addresses.size();
#pragma GCC unroll 4
    for (size_t i = 0; i < count; ++i) {
      const uint32_t top = addresses[i].number();
      const uint32_t offset = LeafOffset(Acquire(index[IndexOf(top)]), top);
      search.leaves[i] = offset;
      Prefetch(&arena[offset]);
    }
  }

  // Like the other End, it returns whether hashed stems lie below any of the leaves.
  static bool End(const Leaf<Ipv4>* arena, size_t count, Search<Ipv4>& search, GroupId* groups) {
    uint32_t all = 0;
#pragma GCC unroll 4
    for (size_t i = 0; i < count; ++i) all |= groups[i] = Acquire(arena[search.leaves[i]]);
    if (LevelsOf(all) == 0) [[likely]]
      return false;
    for (size_t i = 0; i < count; ++i) groups[i] = GroupOf(search.leaves[i] = groups[i]);
    return true;
  }

  // The few words of the index that IPv6 uses stay in cache, and so do their leaves.
  static void ReadRoot(const uint64_t* index, const Leaf<Ipv6>* arena, V6 addresses,
                       Search<Ipv6>& search) {
    size_t open = 0;
    for (size_t i = 0; i < addresses.size(); ++i) {
      const auto top = LoadBig<uint32_t>(&addresses[i]);
      const uint32_t leaf = Acquire(arena[LeafOffset(Acquire(index[IndexOf(top)]), top)]);
      search.leaves[i] = leaf;
      search.displaced[i] = kNoRoute;
      search.open[open] = i;
      open += leaf >> 31;
    }
    search.open_count = open;
  }

  // Goes from each leaf that points to a child to the child's leaf.
  template <int Level>
  static void Descend(const Leaf<Ipv6>* arena, V6 addresses, Search<Ipv6>& search) {
    constexpr size_t kByte = StemBits(Level) / 8;
    const size_t count = search.open_count;
    uint32_t places[kBurst];
    for (size_t j = 0; j < count; ++j) {
      const size_t i = search.open[j];
      const uint32_t node = search.leaves[i] - kChild;
      const uint8_t byte = addresses[i].bytes[kByte];
      const Section& section = SectionAt(arena, node, byte);
      places[j] = node + section.RunOf(byte);
      search.displaced[i] = Better(search.displaced[i], Acquire(section.displaced));
      Prefetch(&arena[places[j]]);
    }
    size_t open = 0;
    for (size_t j = 0; j < count; ++j) {
      const size_t i = search.open[j];
      const uint32_t leaf = search.leaves[i] = Acquire(arena[places[j]]);
      if constexpr (Level + 1 < kFirstHashedLevel<Ipv6>) {
        const uint32_t child = (leaf - kChild) & -(leaf >> 31);
        Prefetch(&SectionAt(arena, child, addresses[i].bytes[kByte + 1]));
        Prefetch(&arena[child + kFirstRuns]);
        search.open[open] = i;
        open += leaf >> 31;
      }
    }
    search.open_count = open;
  }

  static bool End(size_t count, const Search<Ipv6>& search, GroupId* groups) {
    uint32_t all = 0;
    for (size_t i = 0; i < count; ++i) {
      groups[i] = GroupOf(Better(search.displaced[i], search.leaves[i]));
      all |= search.leaves[i];
    }
    return LevelsOf(all) != 0;
  }

 private:
  static const Section& SectionAt(const Leaf<Ipv6>* arena, uint32_t node, uint8_t byte) {
    return reinterpret_cast<const Section*>(&arena[node])[byte / Section::kLeaves];
  }
};

}  // namespace roost::fib
