// The readers' side of an image.
#include <algorithm>
#include <bit>

#include "lib/route/fib_image.h"
#include "lib/route/fib_kernels_avx512.h"

namespace roost::fib {
namespace {

// For IPv6 the root, and a section and a leaf for each level of children, less the leaf that Finish
// reads.
template <typename Family>
constexpr int kSteps = Family::kIsV6 ? 2 * kFirstHashedLevel<Family> : 1;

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
      const uint32_t node = nodes[j] < LoneLeaf::kFlag ? nodes[j] : 0;
      __builtin_prefetch(&SectionOf(node, bytes[j]));
      __builtin_prefetch(&arena[node + kHeadLeaves + 2]);
      found[found_count] = j;
      found_count += nodes[j] != cuckoo::kAbsent;
    }
    for (size_t k = 0; k < found_count; ++k) {
      const size_t j = found[k];
      const size_t i = open[j];
      const uint32_t leaf = nodes[j] < LoneLeaf::kFlag ? arena[LeafIn(nodes[j], bytes[j])]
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
template <typename Step>
void Image<Family>::WithKernel(size_t count, const Step& step) const {
  constexpr size_t kFewestForVectors = 6;
  if constexpr (Family::kIsV6) {
    if (isa_ == Isa::kAvx512 && count >= kFewestForVectors)
      return WithAvx512([&] { step(Avx512Kernel()); });
  }
  WithBits(isa_, [&] { step(PortableKernel()); });
}

template <typename Family>
void Image<Family>::Start(Addresses addresses, Search<Family>& search) const {
  PortableKernel::FetchIndex(index_.data(), addresses);
  search.steps_left = kSteps<Family>;
}

template <typename Family>
void Image<Family>::Advance(Addresses addresses, Search<Family>& search) const {
  const int step = kSteps<Family> - search.steps_left--;
  WithKernel(addresses.size(), [&]<typename Kernel>(Kernel) {
    if constexpr (!Family::kIsV6) {
      Kernel::ReadIndex(index_.data(), leaves_.data(), addresses, search);
    } else if (step == 0) {
      Kernel::ReadRoot(index_.data(), leaves_.data(), addresses, search);
    } else if (step % 2 == 1) {
      Kernel::ReadSections(leaves_.data(), addresses.size(), search);
    } else {
      Kernel::template ReadLeaves<false>(leaves_.data(), addresses.size(), search);
    }
  });
  if (Family::kIsV6 && search.open_count == 0) search.steps_left = 0;
}

template <typename Family>
void Image<Family>::Finish(Addresses addresses, Search<Family>& search, GroupId* groups) const {
  while (search.steps_left != 0) Advance(addresses, search);
  bool has_stems = false;
  WithKernel(addresses.size(), [&]<typename Kernel>(Kernel) {
    if constexpr (Family::kIsV6) {
      Kernel::template ReadLeaves<true>(leaves_.data(), addresses.size(), search);
      has_stems = Kernel::End(addresses.size(), search, groups);
    } else {
      has_stems = Kernel::End(leaves_.data(), addresses.size(), search, groups);
    }
  });
  if (has_stems) ProbeStems(addresses, search.leaves, groups);
}

template <typename Family>
int Image<Family>::LinesRead(const Address<Family>& address) const {
  int lines = 2;
  const auto read_node = [&](uint32_t node, int level) -> uint32_t {
    const uint8_t byte = address.bytes[StemBits(level) / 8];
    if (node >= LoneLeaf::kFlag) return LoneLeaf::At(node, byte);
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

template void Image<Ipv4>::Start(Addresses, Search<Ipv4>&) const;
template void Image<Ipv4>::Advance(Addresses, Search<Ipv4>&) const;
template void Image<Ipv4>::Finish(Addresses, Search<Ipv4>&, GroupId*) const;
template void Image<Ipv6>::Start(Addresses, Search<Ipv6>&) const;
template void Image<Ipv6>::Advance(Addresses, Search<Ipv6>&) const;
template void Image<Ipv6>::Finish(Addresses, Search<Ipv6>&, GroupId*) const;
template int Image<Ipv4>::LinesRead(const Address<Ipv4>&) const;
template int Image<Ipv6>::LinesRead(const Address<Ipv6>&) const;

}  // namespace roost::fib
