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

// Pairs with Acquire in fib_kernels.h.
template <typename T>
void Release(T& shared, std::type_identity_t<T> value) {
  __atomic_store_n(&shared, value, __ATOMIC_RELEASE);
}

}  // namespace

template <typename Family>
Image<Family>::Image(Reclaimer& reclaimer, Isa isa)
    : isa_(isa),
      index_(size_t{1} << kIndexBits),
      stems_(reclaimer, isa),
      leaves_(reclaimer, kHugePage / sizeof(Leaf), kEmptyNode + Line<Family>::kLeaves) {
  std::iota(leaves_.data(), leaves_.data() + kGroupIds, 0);
  Lines(kEmptyNode)[0].lasts[0] = kNodeLeaves - 1;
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
  SetAliases(other.aliases());
  index_ = other.index_;
  stems_.CopyFrom(other.stems_);
  leaves_.CopyFrom(other.leaves_);
}

template <typename Family>
void Image<Family>::RetireNode(NodeId node) {
  if (node != cuckoo::kAbsent && node < LoneLeaf::kFlag)
    leaves_.Retire(FirstLineOf(node), LinesOf(node) * Line<Family>::kLeaves, true);
}

// A child's leaf is a run of its own, and so in one line.
template <typename Family>
auto Image<Family>::ChildrenOf(NodeId node) const -> std::array<Leaf, kNodeLeaves> {
  std::array<Leaf, kNodeLeaves> leaves = {};
  for (const Line<Family>& line : Lines(node)) {
    for (uint32_t i = 0; i < Line<Family>::kRuns; ++i) {
      if ((line.runs[i] & kChild) != 0) leaves[line.lasts[i]] = line.runs[i];
    }
  }
  return leaves;
}

template <typename Family>
void Image<Family>::RetireTree(NodeId node) {
  for (const Leaf leaf : ChildrenOf(node)) {
    if (leaf != 0) RetireTree(leaf - kChild);
  }
  RetireNode(node);
}

template <typename Family>
NodeId Image<Family>::WriteNode(std::span<const Leaf, kNodeLeaves> leaves, GroupId displaced) {
  constexpr uint32_t kRuns = Line<Family>::kRuns;
  uint64_t starts[kNodeLeaves / 64] = {};
  Leaf runs[kNodeLeaves];
  const uint32_t count = Pack(leaves, starts, runs);
  uint8_t lasts[kNodeLeaves];
  uint8_t* next = lasts;
  for (size_t word = 0; word < std::size(starts); ++word) {
    for (uint64_t rest = starts[word]; rest != 0; rest &= rest - 1)
      *next++ = 64 * word + std::countr_zero(rest) - 1;
  }
  *next = kNodeLeaves - 1;

  // The ends of any kRuns + 1 runs in a row must lie in different shares.
  uint32_t share = kNodeLeaves;
  for (uint32_t i = 0; i + kRuns < count; ++i)
    share = std::min(share, std::bit_floor<uint32_t>(lasts[i] ^ (lasts[i + kRuns - 1] + 1)));
  const uint32_t lines = kNodeLeaves / share;
  const NodeId node =
      leaves_.Allocate(lines * Line<Family>::kLeaves, true) | std::countr_zero(lines);
  uint32_t run = 0;
  uint32_t last = share - 1;
  for (Line<Family>& line : Lines(node)) {
    line = {.displaced = displaced};
    for (uint32_t i = 0; i == 0 || line.lasts[i - 1] < last; ++i) {
      line.lasts[i] = lasts[run];
      line.runs[i] = runs[run];
      run += lasts[run] <= last ? 1 : 0;
    }
    last += share;
  }
  return node;
}

// A lookup reads one line of one child at most, so it sees the change of its group whole.
template <typename Family>
template <typename OldLeaf>
void Image<Family>::KeepChildren(std::span<Leaf> leaves, const OldLeaf& old_leaf,
                                 std::vector<NodeId>& lost) {
  if constexpr (kFirstHashedLevel<Family> > 0) {
    for (size_t i = 0; i < leaves.size(); ++i) {
      const uint32_t old = old_leaf(i);
      if (((old | leaves[i]) & kChild) == 0) continue;
      if ((leaves[i] & kChild) == 0) {
        lost.push_back(old - kChild);
      } else if ((old & kChild) == 0) {
        leaves[i] = kChild | WriteNode(std::array<Leaf, kNodeLeaves>{}, GroupOf(leaves[i]));
      } else {
        for (Line<Family>& line : Lines(old)) {
          if (line.displaced == GroupOf(leaves[i])) break;
          Release(line.displaced, GroupOf(leaves[i]));
        }
        leaves[i] = old;
      }
    }
  }
}

template <typename Family>
void Image<Family>::PublishRoot(uint32_t index, IndexWord<Family> word) {
  const IndexWord<Family> old = index_[index];
  Release(index_[index], word);
  const uint32_t first = LeafOffset(old, 0);
  if (first >= kGroupIds)
    leaves_.Retire(first, LeafOffset(old, UINT32_MAX) + 1 - first, Family::kIsV6);
}

template <typename Family>
void Image<Family>::SetRoot(uint32_t index, GroupId everywhere) {
  std::vector<NodeId> lost;
  if (Family::kIsV6 && index_[index] >= kGroupIds) {
    std::array<Leaf, kRootLeaves> leaves = {};
    KeepChildren(leaves, [&](size_t i) { return RootLeaf(index, i); }, lost);
  }
  PublishRoot(index, Family::kIsV6 ? everywhere : WordOfRuns(0, everywhere));
  for (const NodeId child : lost) RetireTree(child);
}

template <typename Family>
void Image<Family>::SetRoot(uint32_t index, std::span<Leaf, kRootLeaves> leaves) {
  if constexpr (Family::kIsV6) {
    std::vector<NodeId> lost;
    KeepChildren(leaves, [&](size_t i) { return RootLeaf(index, i); }, lost);
    const bool is_new = index_[index] < kGroupIds;
    const uint32_t offset = is_new ? leaves_.Allocate(kRootLeaves, true) : index_[index];
    for (size_t i = 0; i < kRootLeaves; ++i) Release(leaves_[offset + i], leaves[i]);
    if (is_new) PublishRoot(index, offset);
    for (const NodeId child : lost) RetireTree(child);
  } else {
    uint64_t starts = 0;
    Leaf runs[kRootLeaves];
    const uint32_t count = Pack<Leaf, kRootLeaves>(leaves, &starts, runs);
    uint32_t offset = runs[0];
    if (count > 1 || runs[0] >= kGroupIds) {
      offset = leaves_.Allocate(count);
      std::copy_n(runs, count, &leaves_[offset]);
    }
    PublishRoot(index, WordOfRuns(starts, offset));
  }
}

template <typename Family>
bool Image<Family>::IsOneRun(uint32_t index, uint8_t first, uint32_t leaves) const {
  const IndexWord<Family> word = index_[index];
  const uint64_t edges = static_cast<uint32_t>(word) | uint64_t{1} << kRootLeaves | 1;
  const uint64_t after = uint64_t{1} << leaves;
  const bool is_one = Family::kIsV6 ? word >= kGroupIds && leaves == 1
                                    : (edges >> first & (2 * after - 1)) == after + 1;
  return is_one && RootLeaf(index, first) < kGroupIds;
}

// The run may now equal its neighbour, which costs a leaf until the node is next written.
template <typename Family>
void Image<Family>::SetRootLeaf(uint32_t index, uint8_t leaf, GroupId group) {
  Release(RootLeaf(index, leaf), group);
}

template <typename Family>
auto Image<Family>::PointerTo(const Address<Family>& stem, int level) const -> Leaf& {
  Leaf* leaf = &RootLeaf(IndexOf(LoadBig<uint32_t>(&stem)), stem.bytes[2]);
  for (int above = 0; above < level; ++above)
    leaf = &LeafIn(*leaf, stem.bytes[StemBits(above) / 8]);
  return *leaf;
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
  Leaf& pointer = PointerTo(stem, level);
  const NodeId old = pointer - kChild;
  std::vector<NodeId> lost;
  if (level + 1 < kFirstHashedLevel<Family>) {
    const std::array<Leaf, kNodeLeaves> before = ChildrenOf(old);
    KeepChildren(leaves, [&](size_t i) { return before[i]; }, lost);
  }
  Release(pointer, kChild | WriteNode(leaves, Lines(old)[0].displaced));
  RetireNode(old);
  for (const NodeId child : lost) RetireTree(child);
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
