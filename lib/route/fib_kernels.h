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

// Most nodes have few runs, so the one that will be read lies about this far behind its section.
inline constexpr size_t kSectionToRuns = sizeof(NodeHead) / sizeof(Leaf<Ipv6>);

struct PortableKernel {
  using V4 = std::span<const Address<Ipv4>>;
  using V6 = std::span<const Address<Ipv6>>;

  template <typename Family>
  static void FetchIndex(const uint64_t* index, std::span<const Address<Family>> addresses) {
    for (const Address<Family>& address : addresses)
      Prefetch(&index[IndexOf(LoadBig<uint32_t>(&address))]);
  }

  static void ReadIndex(const uint64_t* index, const Leaf<Ipv4>* arena, V4 addresses,
                        Search<Ipv4>& search) {
    const size_t count = addresses.size();
#pragma GCC unroll 4
    for (size_t i = 0; i < count; ++i) {
      const uint32_t top = addresses[i].number();
      const uint32_t offset = LeafOffset(Acquire(index[IndexOf(top)]), top);
      search.places[i] = offset;
      Prefetch(&arena[offset]);
    }
  }

  // Like the other End, it returns whether hashed stems lie below any of the leaves.
  static bool End(const Leaf<Ipv4>* arena, size_t count, Search<Ipv4>& search, GroupId* groups) {
    uint32_t all = 0;
#pragma GCC unroll 4
    for (size_t i = 0; i < count; ++i) all |= groups[i] = Acquire(arena[search.places[i]]);
    if (LevelsOf(all) == 0) [[likely]]
      return false;
    for (size_t i = 0; i < count; ++i) groups[i] = GroupOf(search.leaves[i] = groups[i]);
    return true;
  }

  // The few leaves of the IPv6 root stay in cache.
  static void ReadRoot(const uint64_t* index, const Leaf<Ipv6>* arena, V6 addresses,
                       Search<Ipv6>& search) {
    size_t open = 0;
    for (size_t i = 0; i < addresses.size(); ++i) {
      const auto top = LoadBig<uint32_t>(&addresses[i]);
      search.displaced[i] = kNoRoute;
      search.bytes[i] = LoadRaw<uint32_t>(&addresses[i].bytes[kRootBits / 8]);
      Arrive(arena, Acquire(arena[LeafOffset(Acquire(index[IndexOf(top)]), top)]), i, open, search);
    }
    search.open_count = open;
  }

  // These two take each address that is at a child to the child's leaf.

  static void ReadSections(const Leaf<Ipv6>* arena, size_t /*count*/, Search<Ipv6>& search) {
    const size_t count = search.open_count;
    for (size_t j = 0; j < count; ++j) {
      const size_t i = search.open[j];
      const auto& section = *reinterpret_cast<const Section*>(&arena[search.places[i]]);
      const uint32_t place = search.leaves[i] - kChild + section.RunOf(search.bytes[i]);
      Prefetch(&arena[place]);
      search.places[i] = place;
      search.bytes[i] >>= 8;
      search.displaced[i] = Better(search.displaced[i], Acquire(section.displaced));
    }
  }

  template <bool Last>
  static void ReadLeaves(const Leaf<Ipv6>* arena, size_t /*count*/, Search<Ipv6>& search) {
    const size_t count = search.open_count;
    size_t open = 0;
    for (size_t j = 0; j < count; ++j) {
      const size_t i = search.open[j];
      const uint32_t leaf = Acquire(arena[search.places[i]]);
      if constexpr (Last) {
        search.leaves[i] = leaf;
      } else {
        Arrive(arena, leaf, i, open, search);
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
  // A leaf that is no child's fetches the start of the arena, which spares a branch.
  static void Arrive(const Leaf<Ipv6>* arena, uint32_t leaf, size_t i, size_t& open,
                     Search<Ipv6>& search) {
    const uint32_t place = (leaf - kChild + SectionOffset(search.bytes[i])) & -(leaf >> 31);
    Prefetch(&arena[place]);
    Prefetch(&arena[place + kSectionToRuns]);
    search.leaves[i] = leaf;
    search.places[i] = place;
    search.open[open] = i;
    open += leaf >> 31;
  }

  static uint32_t SectionOffset(uint8_t byte) {
    return byte / Section::kLeaves * (sizeof(Section) / sizeof(Leaf<Ipv6>));
  }
};

}  // namespace roost::fib
