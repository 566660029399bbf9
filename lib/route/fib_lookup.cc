// The readers' side of an image.
#include <algorithm>
#include <bit>

#include "lib/route/fib_image.h"

namespace roost::fib {
namespace {

struct ScalarRoot {
  // Writes each address's leaf of the root, and returns the OR of them all.
  template <typename Family>
  static uint32_t Leaves(const uint64_t* index, const Leaf<Family>* arena,
                         std::span<const Address<Family>> addresses, uint32_t* leaves) {
    uint32_t offsets[kBurst];
    for (size_t i = 0; i < addresses.size(); ++i) {
      __builtin_prefetch(&index[IndexOf(LoadBig<uint32_t>(&addresses[i]))]);
    }
    for (size_t i = 0; i < addresses.size(); ++i) {
      const auto top = LoadBig<uint32_t>(&addresses[i]);
      // Pairs with PublishRoot.
      offsets[i] = LeafOffset(__atomic_load_n(&index[IndexOf(top)], __ATOMIC_ACQUIRE), top);
      __builtin_prefetch(&arena[offsets[i]]);
    }
    uint32_t all = 0;
    for (size_t i = 0; i < addresses.size(); ++i) {
      leaves[i] = arena[offsets[i]];
      all |= leaves[i];
    }
    return all;
  }
};

int Deepest(uint32_t levels) { return 31 - std::countl_zero(levels); }

// The levels still to probe, once a node has given `leaf`. A route ends the search among shallower
// stems.
uint32_t LevelsAfter(uint32_t levels, uint32_t leaf) {
  return (levels & -static_cast<uint32_t>(GroupOf(leaf) == kNoRoute)) | LevelsOf(leaf);
}

}  // namespace

template <typename Family>
void Image<Family>::Descend(std::span<const Address<Family>> addresses, const uint32_t* root_leaves,
                            GroupId* groups) const {
  const auto& stems = stems_.Read();
  const Leaf* const arena = leaves_.data();
  uint32_t levels[kBurst];
  uint8_t open[kBurst];
  size_t open_count = 0;
  for (size_t i = 0; i < addresses.size(); ++i) {
    levels[i] = LevelsOf(root_leaves[i]);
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
      __builtin_prefetch(&arena[nodes[j]]);
      __builtin_prefetch(&arena[nodes[j] + kHeadLeaves + 4]);
      found[found_count] = j;
      found_count += nodes[j] != cuckoo::kAbsent;
    }
    for (size_t k = 0; k < found_count; ++k) {
      const size_t j = found[k];
      const size_t i = open[j];
      const uint32_t leaf = arena[nodes[j] + kHeadLeaves + HeadAt(nodes[j]).RunOf(bytes[j])];
      const GroupId keep = -static_cast<GroupId>(GroupOf(leaf) == kNoRoute);
      groups[i] = (groups[i] & keep) | GroupOf(leaf);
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

template <typename Family>
template <typename Root>
void Image<Family>::LookupWith(std::span<const Address<Family>> addresses, GroupId* groups) const {
  uint32_t leaves[kBurst];
  const uint32_t all = Root::Leaves(index_.data(), leaves_.data(), addresses, leaves);
  for (size_t i = 0; i < addresses.size(); ++i) groups[i] = GroupOf(leaves[i]);
  if (LevelsOf(all) != 0) Descend(addresses, leaves, groups);
}

template <typename Family>
[[ROOST_AVX2, gnu::flatten]] void Image<Family>::LookupAvx2(
    std::span<const Address<Family>> addresses, GroupId* groups) const {
  LookupWith<ScalarRoot>(addresses, groups);
}

template <typename Family>
[[ROOST_AVX512, gnu::flatten]] void Image<Family>::LookupAvx512(
    std::span<const Address<Family>> addresses, GroupId* groups) const {
  LookupWith<ScalarRoot>(addresses, groups);
}

template <typename Family>
void Image<Family>::Lookup(std::span<const Address<Family>> addresses, GroupId* groups) const {
  if (isa_ == Isa::kAvx512) {
    LookupAvx512(addresses, groups);
  } else if (isa_ == Isa::kAvx2) {
    LookupAvx2(addresses, groups);
  } else {
    LookupWith<ScalarRoot>(addresses, groups);
  }
}

template <typename Family>
int Image<Family>::LinesRead(const Address<Family>& address) const {
  const auto top = LoadBig<uint32_t>(&address);
  int lines = 2;
  uint32_t levels = LevelsOf(leaves_[LeafOffset(index_[IndexOf(top)], top)]);
  while (levels != 0) {
    const int level = Deepest(levels);
    levels ^= 1U << level;
    const auto stem = Stem<Family>::Of(address, level);
    lines += stems_.Read().BucketsRead(stem);
    const uint32_t node = stems_.Read().Find(stem);
    if (node == cuckoo::kAbsent) continue;
    const uint8_t byte = address.bytes[StemBits(level) / 8];
    const uint32_t run = node + kHeadLeaves + HeadAt(node).RunOf(byte);
    const size_t word = node * sizeof(Leaf) + byte / 64 * sizeof(uint64_t);
    size_t read[] = {word / kCacheLine, (word + sizeof(uint64_t) - 1) / kCacheLine,
                     ((node + kHeadLeaves) * sizeof(Leaf) - 4 + byte / 64) / kCacheLine,
                     run * sizeof(Leaf) / kCacheLine};
    lines += std::unique(std::begin(read), std::end(read)) - read;
    levels = LevelsAfter(levels, leaves_[run]);
  }
  return lines;
}

template void Image<Ipv4>::Lookup(std::span<const Address<Ipv4>>, GroupId*) const;
template void Image<Ipv6>::Lookup(std::span<const Address<Ipv6>>, GroupId*) const;
template int Image<Ipv4>::LinesRead(const Address<Ipv4>&) const;
template int Image<Ipv6>::LinesRead(const Address<Ipv6>&) const;

}  // namespace roost::fib
