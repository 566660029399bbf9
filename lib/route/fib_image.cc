// The writer's side of an image. fib_lookup.cc has the readers'.
#include "lib/route/fib_image.h"

#include <algorithm>
#include <functional>
#include <numeric>

namespace roost::fib {
namespace {

// Copies the first leaf of each run to `runs`, sets a bit for each run start but the first, and
// returns the number of runs.
template <typename Leaf, size_t Count>
uint32_t Pack(std::span<const Leaf, Count> leaves, uint64_t* starts, Leaf* runs) {
  constexpr size_t kWord = std::min<size_t>(Count, 64);
  uint32_t count = 1;
  runs[0] = leaves[0];
  for (size_t first = 0; first < Count; first += kWord) {
    // In bytes, so that the compiler compares many at once.
    alignas(8) uint8_t differs[kWord];
    Leaf before[kWord];
    before[0] = leaves[first == 0 ? 0 : first - 1];
    std::copy_n(&leaves[first], kWord - 1, before + 1);
    for (size_t i = 0; i < kWord; ++i) differs[i] = leaves[first + i] != before[i];
    uint64_t word = 0;
    for (size_t i = 0; i < kWord; i += 8)
      word |= (LoadRaw<uint64_t>(&differs[i]) * 0x0102040810204080 >> 56) << i;
    for (starts[first / 64] = word; word != 0; word &= word - 1)
      runs[count++] = leaves[first + std::countr_zero(word)];
  }
  return count;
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
Image<Family>::Image(Reclaimer& reclaimer, const Image& other, size_t room)
    : isa_(other.isa_),
      index_(other.index_.size()),
      stems_(reclaimer, other.stems_),
      leaves_(other.leaves_, room) {}

template <typename Family>
Task<> Image<Family>::Touch(Pacer& pacer) const {
  co_await index_.Touch(pacer);
  co_await stems_.Read().Touch(pacer);
  co_await leaves_.Touch(pacer);
}

template <typename Family>
void Image<Family>::CopyFrom(const Image& other) {
  SetFallback(other.fallback());
  index_ = other.index_;
  stems_.CopyFrom(other.stems_);
  leaves_.CopyFrom(other.leaves_);
}

template <typename Family>
void Image<Family>::RetireNode(uint32_t node) {
  if (node != cuckoo::kAbsent && node < LoneLeaf::kFlag)
    leaves_.Retire(node, LeafIn(node, kNodeLeaves - 1) + 1 - node);
}

template <typename Family>
void Image<Family>::RetireTree(uint32_t node) {
  for (uint32_t at = node + kHeadLeaves; at <= LeafIn(node, kNodeLeaves - 1); ++at) {
    if ((leaves_[at] & kChild) != 0) RetireTree(leaves_[at] - kChild);
  }
  RetireNode(node);
}

template <typename Family>
uint32_t Image<Family>::WriteNode(std::span<const Leaf, kNodeLeaves> leaves, GroupId displaced) {
  uint64_t starts[4] = {};
  Leaf runs[kNodeLeaves];
  const uint32_t count = Pack(leaves, starts, runs);
  const uint32_t node = leaves_.Allocate(kHeadLeaves + count);
  uint16_t run = kHeadLeaves;
  for (size_t i = 0; i < NodeHead().size(); ++i) {
    const uint32_t own = starts[i / 2] >> (i % 2 * Section::kLeaves);
    HeadAt(node)[i] = {own, run, displaced};
    run += std::popcount(own);
  }
  std::copy_n(runs, count, &leaves_[node + kHeadLeaves]);
  return node;
}

// A lookup reads one section of one child at most, so it sees the change of its group whole.
template <typename Family>
template <typename OldLeaf>
void Image<Family>::KeepChildren(std::span<Leaf> leaves, const OldLeaf& old_leaf,
                                 std::vector<uint32_t>& lost) {
  if constexpr (kFirstHashedLevel<Family> > 0) {
    for (size_t i = 0; i < leaves.size(); ++i) {
      const uint32_t old = old_leaf(i);
      if (((old | leaves[i]) & kChild) == 0) continue;
      if ((leaves[i] & kChild) == 0) {
        lost.push_back(old - kChild);
      } else if ((old & kChild) == 0) {
        leaves[i] = kChild | WriteNode(std::array<Leaf, kNodeLeaves>{}, GroupOf(leaves[i]));
      } else {
        for (Section& section : HeadAt(old - kChild)) {
          // Pairs with FollowChildren.
          if (section.displaced == GroupOf(leaves[i])) break;
          __atomic_store_n(&section.displaced, GroupOf(leaves[i]), __ATOMIC_RELEASE);
        }
        leaves[i] = old;
      }
    }
  }
}

template <typename Family>
void Image<Family>::PublishRoot(uint32_t index, uint64_t word) {
  const uint64_t old = index_[index];
  __atomic_store_n(&index_[index], word, __ATOMIC_RELEASE);  // Pairs with LookupInline.
  if (old >> 32 >= kGroupIds)
    leaves_.Retire(old >> 32, std::popcount(static_cast<uint32_t>(old)) + 1);
}

template <typename Family>
void Image<Family>::SetRoot(uint32_t index, GroupId everywhere) {
  if (index_[index] >> 32 < kGroupIds) {
    PublishRoot(index, IndexWord(0, everywhere));
    return;
  }
  std::array<Leaf, kRootLeaves> leaves;
  leaves.fill(everywhere);
  SetRoot(index, leaves);
}

template <typename Family>
void Image<Family>::SetRoot(uint32_t index, std::span<Leaf, kRootLeaves> leaves) {
  std::vector<uint32_t> lost;
  KeepChildren(
      leaves, [&](size_t i) { return leaves_[LeafOffset(index_[index], i << (32 - kRootBits))]; },
      lost);
  uint64_t starts = 0;
  Leaf runs[kRootLeaves];
  const uint32_t count = Pack<Leaf, kRootLeaves>(leaves, &starts, runs);
  uint32_t offset = runs[0];
  if (count > 1 || runs[0] >= kGroupIds) {
    offset = leaves_.Allocate(count);
    std::copy_n(runs, count, &leaves_[offset]);
  }
  PublishRoot(index, IndexWord(starts, offset));
  for (const uint32_t child : lost) RetireTree(child);
}

// The run may now equal its neighbour, which costs a leaf until the node is next written.
template <typename Family>
bool Image<Family>::SetLoneRootLeaf(uint32_t index, uint8_t leaf, GroupId group) {
  const uint64_t word = index_[index];
  const uint64_t edges = static_cast<uint32_t>(word) | uint64_t{1} << kRootLeaves | 1;
  Leaf& run = leaves_[LeafOffset(word, uint32_t{leaf} << (32 - kRootBits))];
  if ((edges >> leaf & 3) != 3 || run >= kGroupIds) return false;
  __atomic_store_n(&run, group, __ATOMIC_RELEASE);  // Pairs with LookupInline.
  return true;
}

template <typename Family>
uint32_t Image<Family>::PointerTo(const Address<Family>& stem, int level) const {
  const auto top = LoadBig<uint32_t>(&stem);
  uint32_t at = LeafOffset(index_[IndexOf(top)], top);
  for (int above = 0; above < level; ++above)
    at = LeafIn(leaves_[at] - kChild, stem.bytes[StemBits(above) / 8]);
  return at;
}

template <typename Family>
void Image<Family>::SetNode(const Address<Family>& stem, int level,
                            std::span<Leaf, kNodeLeaves> leaves) {
  if (level >= kFirstHashedLevel<Family>) {
    const uint32_t old = stems_.Read().Find(Stem<Family>::Of(stem, level));
    const auto first = std::ranges::find_if(leaves, std::identity());
    const bool lone = std::ranges::count(leaves, 0) == kNodeLeaves - 1;
    stems_.Put(Stem<Family>::Of(stem, level),
               lone ? LoneLeaf::Pack(first - leaves.begin(), *first) : WriteNode(leaves, kNoRoute));
    RetireNode(old);
    return;
  }
  Leaf& pointer = leaves_[PointerTo(stem, level)];
  const uint32_t old = pointer - kChild;
  std::vector<uint32_t> lost;
  if (level + 1 < kFirstHashedLevel<Family>)
    KeepChildren(leaves, [&](size_t i) { return leaves_[LeafIn(old, i)]; }, lost);
  // Pairs with FollowChildren.
  __atomic_store_n(&pointer, kChild | WriteNode(leaves, HeadAt(old)[0].displaced),
                   __ATOMIC_RELEASE);
  RetireNode(old);
  for (const uint32_t child : lost) RetireTree(child);
}

template <typename Family>
void Image<Family>::EraseNode(const Address<Family>& stem, int level) {
  if (level < kFirstHashedLevel<Family>) return;
  const uint32_t old = stems_.Read().Find(Stem<Family>::Of(stem, level));
  stems_.Erase(Stem<Family>::Of(stem, level));
  RetireNode(old);
}

template <typename Family>
size_t Image<Family>::live_bytes() const {
  return index_.bytes() + leaves_.live_bytes() + stems_.Read().bytes();
}

template <typename Family>
size_t Image<Family>::used_bytes() const {
  return index_.bytes() + leaves_.used_bytes() + stems_.Read().bytes();
}

template class Image<Ipv4>;
template class Image<Ipv6>;

}  // namespace roost::fib
