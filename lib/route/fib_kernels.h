// The reads of a route lookup. Each is made for the whole burst before the next, so that the cache
// misses overlap. The loops over all kBurst places become vector instructions.
#pragma once

#include <algorithm>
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

struct Kernel {
  using V4 = std::span<const Address<Ipv4>>;
  using V6 = std::span<const Address<Ipv6>>;

  static void FetchIndex(const uint64_t* index, V4 addresses) {
#pragma GCC unroll 4
    for (const Address<Ipv4>& address : addresses) Prefetch(&index[IndexOf(address.number())]);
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

  // The few words and leaves of the IPv6 root stay in cache.
  static void ReadRoot(const uint32_t* index, const Leaf<Ipv6>* arena, V6 addresses,
                       Search<Ipv6>& search) {
    const size_t count = addresses.size();
    std::ranges::fill(search.best, kNoRoute);
    std::ranges::fill(search.leaves, kNoRoute);
#pragma GCC unroll 4
    for (size_t i = 0; i < count; ++i) {
      const auto top = LoadBig<uint32_t>(&addresses[i]);
      search.bytes[i] = LoadRaw<uint32_t>(&addresses[i].bytes[kRootBits / 8]);
      search.leaves[i] = Acquire(arena[LeafOffset(Acquire(index[IndexOf(top)]), top)]);
    }
  }

  // Notes what each leaf says, and fetches its child's line. An address that has ended goes on to
  // the empty node, which spares a branch. False if all have ended.
  static bool Descend(const Leaf<Ipv6>* arena, size_t count, Search<Ipv6>& search) {
    uint32_t all = 0;
    for (size_t i = 0; i < kBurst; ++i) {
      const uint32_t leaf = search.leaves[i];
      const uint32_t open = -(leaf >> 31);
      search.best[i] = Better(search.best[i], leaf & ~open);
      search.places[i] =
          (LineOffset<Ipv6>(leaf, search.bytes[i] & 0xff) & open) | (kEmptyNode & ~open);
      all |= leaf;
    }
    if ((all & kChild) == 0) return false;
#pragma GCC unroll 8
    for (size_t i = 0; i < count; ++i) Prefetch(arena + search.places[i]);
    return true;
  }

  static void ReadLines(const Leaf<Ipv6>* arena, size_t count, Search<Ipv6>& search) {
#pragma GCC unroll 4
    for (size_t i = 0; i < count; ++i) {
      const auto& line = *reinterpret_cast<const Line<Ipv6>*>(arena + search.places[i]);
      search.leaves[i] = Acquire(line.runs[line.RunOf(search.bytes[i])]);
      search.places[i] = Acquire(line.displaced);
    }
    for (size_t i = 0; i < kBurst; ++i) {
      search.best[i] = Better(search.best[i], search.places[i]);
      search.bytes[i] >>= 8;
    }
  }

  static bool End(size_t count, Search<Ipv6>& search, GroupId* groups) {
    uint32_t all = 0;
    GroupId found[kBurst];
    for (size_t i = 0; i < kBurst; ++i) {
      found[i] = GroupOf(Better(search.best[i], search.leaves[i]));
      all |= search.leaves[i];
    }
    count == kBurst ? std::copy_n(found, kBurst, groups) : std::copy_n(found, count, groups);
    return LevelsOf(all) != 0;
  }
};

}  // namespace roost::fib
