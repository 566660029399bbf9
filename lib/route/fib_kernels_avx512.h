// The reads of an IPv6 lookup for sixteen addresses at a time, a lane each. x86 orders them as it
// does the acquiring ones of fib_kernels.h.
#pragma once

#include <algorithm>

#include "lib/base/vectors.h"
#include "lib/route/fib_kernels.h"

namespace roost::fib {

class Avx512Kernel {
 public:
  using V6 = std::span<const Address<Ipv6>>;

  // Unused lanes look the zero address up.
  [[ROOST_AVX512]] static void ReadRoot(const uint64_t* index, const Leaf<Ipv6>* arena,
                                        V6 addresses, Search<Ipv6>& search) {
    for (size_t i = 0; i < addresses.size(); i += 16) {
      __m512i columns[4];
      vectors::LoadColumns<4>(&addresses[i], std::min<size_t>(16, addresses.size() - i), columns);
      const __m512i top = vectors::SwapBytes(columns[0]);
      const vectors::Pairs words =
          vectors::GatherPairs(index, _mm512_srli_epi32(top, 32 - kIndexBits));
      const __m512i starts = StartsUpTo(words.low, _mm512_srli_epi32(top, 32 - kRootBits));
      _mm512_store_si512(&search.leaves[i],
                         vectors::Gather(arena, _mm512_add_epi32(words.high, starts)));
      _mm512_store_si512(&search.displaced[i], vectors::All(kNoRoute));
      _mm512_store_si512(&search.bytes[i],
                         _mm512_srli_epi32(columns[0], 24) | _mm512_slli_epi32(columns[1], 8));
    }
  }

  // A lane that has ended reads the start of the arena.
  template <int Level>
  [[ROOST_AVX512]] static void Descend(const Leaf<Ipv6>* arena, V6 addresses,
                                       Search<Ipv6>& search) {
    using vectors::All;
    __m512i places[2] = {};
    for (size_t i = 0; i < addresses.size(); i += 16) {
      const __m512i leaves = _mm512_load_si512(&search.leaves[i]);
      const __mmask16 open = _mm512_movepi32_mask(leaves);
      if (open == 0) continue;
      const __m512i bytes = BytesOf(search, i, Level);
      const vectors::Pairs sections = vectors::GatherPairs(arena, SectionsOf(leaves, bytes));
      const __m512i displaced = _mm512_srli_epi32(sections.high, 16);
      _mm512_mask_store_epi32(&search.displaced[i],
                              _mm512_mask_test_epi32_mask(open, displaced, displaced), displaced);
      const __m512i first_runs = _mm512_add_epi32(NodesOf(leaves), sections.high & All(0xffff));
      places[i / 16] = _mm512_maskz_add_epi32(open, first_runs, StartsUpTo(sections.low, bytes));
    }
    for (size_t i = 0; i < addresses.size(); i += 16) {
      __m512i leaves = _mm512_load_si512(&search.leaves[i]);
      const __mmask16 open = _mm512_movepi32_mask(leaves);
      if (open == 0) continue;
      leaves = _mm512_mask_mov_epi32(leaves, open, vectors::Gather(arena, places[i / 16]));
      _mm512_store_si512(&search.leaves[i], leaves);
      if constexpr (Level + 1 < kFirstHashedLevel<Ipv6>) {
        const vectors::Spilled sections(SectionsOf(leaves, BytesOf(search, i, Level + 1)));
        const vectors::Spilled nodes(NodesOf(leaves));
#pragma GCC unroll 16
        for (size_t lane = 0; lane < 16; ++lane) {
          Prefetch(arena + sections.lanes[lane]);
          Prefetch(arena + kFirstRuns + nodes.lanes[lane]);
        }
      }
    }
  }

  [[ROOST_AVX512]] static bool End(size_t count, const Search<Ipv6>& search, GroupId* groups) {
    bool has_stems = false;
    for (size_t i = 0; i < count; i += 16) {
      const __mmask16 used = _bzhi_u32(0xffff, count - i);
      const __m512i leaves = _mm512_load_si512(&search.leaves[i]);
      const __m512i own = leaves & vectors::All(kGroupIds - 1);
      const __m512i best = _mm512_mask_mov_epi32(_mm512_load_si512(&search.displaced[i]),
                                                 _mm512_test_epi32_mask(own, own), own);
      _mm256_mask_storeu_epi16(groups + i, used, _mm512_cvtepi32_epi16(best));
      has_stems |= _mm512_mask_cmpneq_epi32_mask(used, own, leaves) != 0;
    }
    return has_stems;
  }

 private:
  // In the low bits.
  [[ROOST_AVX512]] static __m512i BytesOf(const Search<Ipv6>& search, size_t first, int level) {
    return _mm512_srli_epi32(_mm512_load_si512(&search.bytes[first]), 8 * level);
  }

  [[ROOST_AVX512]] static __m512i NodesOf(__m512i leaves) {
    return _mm512_maskz_and_epi32(_mm512_movepi32_mask(leaves), leaves, vectors::All(~kChild));
  }

  [[ROOST_AVX512]] static __m512i SectionsOf(__m512i leaves, __m512i bytes) {
    static_assert(Section::kLeaves == 32 && sizeof(Section) == 2 * sizeof(Leaf<Ipv6>));
    return _mm512_add_epi32(NodesOf(leaves), _mm512_srli_epi32(bytes, 4) & vectors::All(14));
  }

  [[ROOST_AVX512]] static __m512i StartsUpTo(__m512i starts, __m512i leaves) {
    return vectors::CountOnes(_mm512_sllv_epi32(starts, ~leaves & vectors::All(31)));
  }
};

}  // namespace roost::fib
