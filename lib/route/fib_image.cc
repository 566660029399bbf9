// The writer's side of an image. fib_lookup.cc has the readers'.
#include "lib/route/fib_image.h"

#include <algorithm>
#include <cstring>
#include <numeric>

namespace roost::fib {
namespace {

// Copies the first leaf of each run to `runs`, sets a bit for each run start but the first, and
// returns the number of runs.
template <typename Leaf, size_t Count>
uint32_t Pack(std::span<const Leaf, Count> leaves, uint64_t* starts, Leaf* runs) {
  uint32_t last = 0;
  runs[0] = leaves[0];
  for (size_t i = 1; i < Count; ++i) {
    const bool differs = leaves[i] != leaves[i - 1];
    starts[i / 64] |= static_cast<uint64_t>(differs) << (i % 64);
    last += differs;
    runs[last] = leaves[i];
  }
  return last + 1;
}

}  // namespace

template <typename Family>
Image<Family>::Image(Reclaimer& reclaimer, Isa isa)
    : isa_(isa),
      index_(size_t{1} << kIndexBits),
      stems_(reclaimer, isa),
      leaves_(reclaimer, kHugePage / sizeof(Leaf), kGroupIds) {
  std::iota(leaves_.data(), leaves_.data() + kGroupIds, 0);
}

template <typename Family>
Image<Family>::Image(Reclaimer& reclaimer, const Image& other)
    : isa_(other.isa_),
      index_(other.index_.size()),
      stems_(reclaimer, other.stems_),
      leaves_(other.leaves_) {
  std::memcpy(index_.data(), other.index_.data(), index_.bytes());
}

template <typename Family>
void Image<Family>::RetireNode(uint32_t offset) {
  if (offset == cuckoo::kAbsent) return;
  leaves_.Retire(offset, kHeadLeaves + HeadAt(offset).RunOf(kNodeLeaves - 1) + 1);
}

template <typename Family>
void Image<Family>::PublishRoot(uint32_t index, uint64_t word) {
  const uint64_t old = index_[index];
  __atomic_store_n(&index_[index], word, __ATOMIC_RELEASE);  // Pairs with the root kernels' loads.
  if (old >> 32 >= kGroupIds)
    leaves_.Retire(old >> 32, std::popcount(static_cast<uint32_t>(old)) + 1);
}

template <typename Family>
void Image<Family>::SetRoot(uint32_t index, GroupId everywhere) {
  PublishRoot(index, IndexWord(0, everywhere));
}

template <typename Family>
void Image<Family>::SetRoot(uint32_t index, std::span<const Leaf, kRootLeaves> leaves) {
  uint64_t starts = 0;
  Leaf runs[kRootLeaves];
  const uint32_t count = Pack(leaves, &starts, runs);
  if (count == 1 && LevelsOf(runs[0]) == 0) {
    SetRoot(index, GroupOf(runs[0]));
    return;
  }
  const uint32_t offset = leaves_.Allocate(count);
  std::copy_n(runs, count, &leaves_[offset]);
  PublishRoot(index, IndexWord(starts, offset));
}

template <typename Family>
void Image<Family>::SetNode(const Stem<Family>& stem, std::span<const Leaf, kNodeLeaves> leaves) {
  uint64_t starts[4] = {};
  Leaf runs[kNodeLeaves];
  const uint32_t count = Pack(leaves, starts, runs);
  NodeHead head{};
  for (int i = 0, before = 0; i < 4; before += std::popcount(starts[i++])) {
    head.starts[i] = starts[i];
    head.starts_before[i] = before;
  }
  const uint32_t offset = leaves_.Allocate(kHeadLeaves + count);
  StoreRaw(&leaves_[offset], head);
  std::copy_n(runs, count, &leaves_[offset + kHeadLeaves]);
  const uint32_t old = stems_.Read().Find(stem);
  stems_.Put(stem, offset);
  RetireNode(old);
}

template <typename Family>
void Image<Family>::EraseNode(const Stem<Family>& stem) {
  const uint32_t old = stems_.Read().Find(stem);
  stems_.Erase(stem);
  RetireNode(old);
}

template <typename Family>
size_t Image<Family>::live_bytes() const {
  return index_.bytes() + leaves_.live_bytes() + stems_.Read().bytes();
}

template class Image<Ipv4>;
template class Image<Ipv6>;

}  // namespace roost::fib
