// A route lookup for sixteen addresses at a time, a lane each. Each read is made for the whole
// burst before the next, so that the cache misses overlap.
#include <algorithm>

#include "lib/base/vectors.h"
#include "lib/route/fib_image.h"

namespace roost::fib {
namespace {

using vectors::All;

// Half a burst on its way down. Unused lanes look the zero address up.
template <typename Family>
class Descent {
 public:
  [[ROOST_AVX512]] void Start(const uint64_t* index, const Address<Family>* addresses,
                              size_t count) {
    if constexpr (Family::kIsV6) {
      __m512i columns[4];
      vectors::LoadColumns<4>(addresses, count, columns);
      top_ = vectors::SwapBytes(columns[0]);
      next_ = vectors::SwapBytes(columns[1]);
    } else {
      top_ = vectors::SwapBytes(_mm512_maskz_loadu_epi32(_bzhi_u32(0xffff, count), addresses));
    }
    words_ = vectors::GatherPairs(index, _mm512_srli_epi32(top_, 32 - kIndexBits));
  }

  [[ROOST_AVX512]] void ReadRootLeaves(const Leaf<Family>* arena) {
    leaves_ = vectors::Gather(
        arena, _mm512_add_epi32(words_.high, StartsUpTo(_mm512_srli_epi32(top_, 32 - kRootBits))));
    groups_ = All(kNoRoute);
  }

  [[ROOST_AVX512]] __mmask16 at_children() const { return _mm512_movepi32_mask(leaves_); }

  // A lane that has ended reads the start of the arena.
  [[ROOST_AVX512]] void ReadSections(const Leaf<Family>* arena, int level) {
    constexpr int kLeavesInSection = sizeof(Section) / sizeof(Leaf<Family>);
    static_assert(Section::kLeaves == 32 && kLeavesInSection == 2);
    const __m512i places = _mm512_srli_epi32(ByteOf(level), 4) & All(14);
    words_ = vectors::GatherPairs(arena, _mm512_maskz_add_epi32(at_children(), Nodes(), places));
    // Most nodes have few runs, so these are the ones that will be read.
    const vectors::Spilled nodes(Nodes());
#pragma GCC unroll 16
    for (const uint32_t node : nodes.lanes)
      Prefetch(arena + sizeof(NodeHead) / sizeof(Leaf<Family>) + 3 + node);
  }

  [[ROOST_AVX512]] void ReadChildLeaves(const Leaf<Family>* arena, int level) {
    const __mmask16 open = at_children();
    const __m512i displaced = _mm512_srli_epi32(words_.high, 16);
    groups_ = _mm512_mask_mov_epi32(
        groups_, _mm512_mask_test_epi32_mask(open, displaced, displaced), displaced);
    const __m512i first_runs = _mm512_add_epi32(Nodes(), words_.high & All(0xffff));
    const __m512i places = _mm512_maskz_add_epi32(open, first_runs, StartsUpTo(ByteOf(level)));
    leaves_ = _mm512_mask_mov_epi32(leaves_, open, vectors::Gather(arena, places));
  }

  // Returns whether hashed stems lie below any of the leaves.
  [[ROOST_AVX512]] bool Finish(size_t count, uint32_t* leaves, GroupId* groups) const {
    const __mmask16 used = _bzhi_u32(0xffff, count);
    const __m512i own = leaves_ & All(kGroupIds - 1);
    _mm512_storeu_si512(leaves, leaves_);
    _mm256_mask_storeu_epi16(groups, used,
                             _mm512_cvtepi32_epi16(_mm512_mask_mov_epi32(
                                 groups_, _mm512_test_epi32_mask(own, own), own)));
    return _mm512_mask_cmpneq_epi32_mask(used, own, leaves_) != 0;
  }

 private:
  [[ROOST_AVX512]] __m512i Nodes() const {
    return _mm512_maskz_and_epi32(at_children(), leaves_, All(~kChild));
  }

  // In the low bits.
  [[ROOST_AVX512]] __m512i ByteOf(int level) const {
    return level == 0 ? top_ : _mm512_srli_epi32(next_, 32 - 8 * level);
  }

  [[ROOST_AVX512]] __m512i StartsUpTo(__m512i leaves) const {
    return _mm512_popcnt_epi32(_mm512_sllv_epi32(words_.low, ~leaves & All(31)));
  }

  __m512i top_;  // The first 32 bits of the addresses, and the next.
  __m512i next_;
  vectors::Pairs words_;  // Of the index, or sections.
  __m512i leaves_;
  __m512i groups_;  // The best that a child has displaced.
};

// x86 orders these loads as it does the acquiring ones of fib_lookup.cc.
template <typename Family, size_t Halves>
[[ROOST_AVX512, gnu::flatten]] bool Descend(const uint64_t* index, const Leaf<Family>* arena,
                                            std::span<const Address<Family>> addresses,
                                            uint32_t* leaves, GroupId* groups) {
  const size_t counts[] = {Halves == 2 ? 16 : addresses.size(), addresses.size() - 16};
  Descent<Family> halves[Halves];
#pragma GCC unroll 2
  for (size_t i = 0; i < Halves; ++i) halves[i].Start(index, &addresses[16 * i], counts[i]);
#pragma GCC unroll 2
  for (Descent<Family>& half : halves) half.ReadRootLeaves(arena);
  if constexpr (Family::kIsV6) {
#pragma GCC unroll 3
    for (int level = 0; level < kFirstHashedLevel<Family>; ++level) {
      if ((halves[0].at_children() | halves[Halves - 1].at_children()) == 0) break;
#pragma GCC unroll 2
      for (Descent<Family>& half : halves) half.ReadSections(arena, level);
#pragma GCC unroll 2
      for (Descent<Family>& half : halves) half.ReadChildLeaves(arena, level);
    }
  }
  bool has_stems = false;
#pragma GCC unroll 2
  for (size_t i = 0; i < Halves; ++i)
    has_stems |= halves[i].Finish(counts[i], leaves + 16 * i, groups + 16 * i);
  return has_stems;
}

}  // namespace

template <typename Family>
void Image<Family>::LookupAvx512(std::span<const Address<Family>> addresses,
                                 GroupId* groups) const {
  const auto descend = addresses.size() > 16 ? Descend<Family, 2> : Descend<Family, 1>;
  uint32_t leaves[kBurst];
  if (descend(index_.data(), leaves_.data(), addresses, leaves, groups))
    ProbeStems(addresses, leaves, groups);
}

template void Image<Ipv4>::LookupAvx512(std::span<const Address<Ipv4>>, GroupId*) const;
template void Image<Ipv6>::LookupAvx512(std::span<const Address<Ipv6>>, GroupId*) const;

}  // namespace roost::fib
