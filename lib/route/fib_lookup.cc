// The readers' side of an image.
#include <algorithm>
#include <bit>

#include "lib/route/fib_image.h"
#include "lib/route/fib_kernels.h"

namespace roost::fib {
namespace {

// The root, and for IPv6 each level of children.
template <typename Family>
constexpr int kSteps = 1 + kFirstHashedLevel<Family>;

int Deepest(uint32_t levels) { return 31 - std::countl_zero(levels); }

// The levels still to probe, once a node has given `leaf`. A route ends the search among shallower
// stems.
uint32_t LevelsAfter(uint32_t levels, uint32_t leaf) {
  return (levels & -static_cast<uint32_t>(GroupOf(leaf) == kNoRoute)) | LevelsOf(leaf);
}

}  // namespace

template <typename Family>
[[gnu::noinline]] void Image<Family>::ProbeStems(Addresses addresses, const uint32_t* leaves,
                                                 GroupId* groups) const {
  const auto& stems = stems_.Read();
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
      Prefetch(&LineOf(nodes[j] < LoneLeaf::kFlag ? nodes[j] : 0, bytes[j]));
      found[found_count] = j;
      found_count += nodes[j] != cuckoo::kAbsent;
    }
    for (size_t k = 0; k < found_count; ++k) {
      const size_t j = found[k];
      const size_t i = open[j];
      const uint32_t leaf = nodes[j] < LoneLeaf::kFlag ? LeafIn(nodes[j], bytes[j])
                                                       : LoneLeaf::At(nodes[j], bytes[j]);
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

template <typename Family>
void Image<Family>::Start(Addresses addresses, Search<Family>& search) const {
  search.steps_left = kSteps<Family>;
  if constexpr (Family::kIsV6) {
    Advance(addresses, search);
  } else {
    Kernel::FetchIndex(index_.data(), addresses);
  }
}

template <typename Family>
void Image<Family>::Advance(Addresses addresses, Search<Family>& search) const {
  const bool is_first = search.steps_left-- == kSteps<Family>;
  const Leaf* const arena = leaves_.data();
  WithBits(isa_, [&] {
    if constexpr (Family::kIsV6) {
      is_first ? Kernel::ReadRoot(index_.data(), arena, addresses, search)
               : Kernel::ReadLines(arena, addresses.size(), search);
      if (search.steps_left != 0 && !Kernel::Descend(arena, addresses.size(), search))
        search.steps_left = 0;
    } else {
      Kernel::ReadIndex(index_.data(), arena, addresses, search);
    }
  });
}

template <typename Family>
void Image<Family>::Finish(Addresses addresses, Search<Family>& search, GroupId* groups) const {
  while (search.steps_left != 0) Advance(addresses, search);
  const bool has_stems = WithBits(isa_, [&] {
    if constexpr (Family::kIsV6) {
      return Kernel::End(addresses.size(), search, groups);
    } else {
      return Kernel::End(leaves_.data(), addresses.size(), search, groups);
    }
  });
  if (has_stems) ProbeStems(addresses, search.leaves, groups);
}

template <typename Family>
int Image<Family>::LinesRead(const Address<Family>& address) const {
  int lines = 2;
  const auto read_node = [&](NodeId node, int level) -> uint32_t {
    const uint8_t byte = address.bytes[StemBits(level) / 8];
    if (node >= LoneLeaf::kFlag) return LoneLeaf::At(node, byte);
    ++lines;
    return LeafIn(node, byte);
  };
  uint32_t leaf = PointerTo(address, 0);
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

template void Image<Ipv4>::Start(Addresses, Search<Ipv4>&) const;
template void Image<Ipv4>::Advance(Addresses, Search<Ipv4>&) const;
template void Image<Ipv4>::Finish(Addresses, Search<Ipv4>&, GroupId*) const;
template void Image<Ipv6>::Start(Addresses, Search<Ipv6>&) const;
template void Image<Ipv6>::Advance(Addresses, Search<Ipv6>&) const;
template void Image<Ipv6>::Finish(Addresses, Search<Ipv6>&, GroupId*) const;
template int Image<Ipv4>::LinesRead(const Address<Ipv4>&) const;
template int Image<Ipv6>::LinesRead(const Address<Ipv6>&) const;

}  // namespace roost::fib
