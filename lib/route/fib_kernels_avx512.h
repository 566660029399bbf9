// The reads of an IPv6 lookup for sixteen addresses at a time, a lane each. x86 orders them as it
// does the acquiring ones of fib_kernels.h.
#pragma once

#include <algorithm>

#include "lib/base/vectors.h"
#include "lib/route/fib_kernels.h"

namespace roost::fib {

class Avx512Kernel : public PortableKernel {
 public:
  // Unused lanes look the zero address up.
  [[ROOST_AVX512]] static void ReadRoot(const uint64_t* index, const Leaf<Ipv6>* arena,
                                        V6 addresses, Search<Ipv6>& search) {
    search.open_count = 0;
    for (size_t i = 0; i < addresses.size(); i += 16) {
      __m512i columns[4];
      vectors::LoadColumns<4>(&addresses[i], std::min<size_t>(16, addresses.size() - i), columns);
      const __m512i top = vectors::SwapBytes(columns[0]);
      const vectors::Pairs words = vectors::GatherPairs(
          index, vectors::Spilled(_mm512_srli_epi32(top, 32 - kIndexBits)).lanes);
      const __m512i starts = StartsUpTo(words.low, _mm512_srli_epi32(top, 32 - kRootBits));
      const vectors::Spilled places(_mm512_add_epi32(words.high, starts));
      _mm512_store_si512(&search.displaced[i], vectors::All(kNoRoute));
      _mm512_store_si512(&search.bytes[i],
                         _mm512_srli_epi32(columns[0], 24) | _mm512_slli_epi32(columns[1], 8));
      Arrive(vectors::Gather(arena, places.lanes), i, search);
    }
    FetchChildren(arena, addresses.size(), search);
  }

  // A lane that has ended reads the start of the arena.
  [[ROOST_AVX512]] static void ReadSections(const Leaf<Ipv6>* arena, size_t count,
                                            Search<Ipv6>& search) {
    for (size_t i = 0; i < count; i += 16) {
      const __m512i leaves = _mm512_load_si512(&search.leaves[i]);
      const __m512i bytes = _mm512_load_si512(&search.bytes[i]);
      const __mmask16 open = _mm512_movepi32_mask(leaves);
      const vectors::Pairs sections = vectors::GatherPairs(arena, &search.places[i]);
      const __m512i displaced = _mm512_srli_epi32(sections.high, 16);
      _mm512_mask_store_epi32(&search.displaced[i],
                              _mm512_mask_test_epi32_mask(open, displaced, displaced), displaced);
      const __m512i first_runs =
          _mm512_add_epi32(leaves & vectors::All(~kChild), sections.high & vectors::All(0xffff));
      _mm512_store_si512(&search.places[i],
                         _mm512_maskz_add_epi32(open, first_runs, StartsUpTo(sections.low, bytes)));
      _mm512_store_si512(&search.bytes[i], _mm512_srli_epi32(bytes, 8));
    }
    Fetch(arena, count, search);
  }

  template <bool Last>
  [[ROOST_AVX512]] static void ReadLeaves(const Leaf<Ipv6>* arena, size_t count,
                                          Search<Ipv6>& search) {
    search.open_count = 0;
    for (size_t i = 0; i < count; i += 16) {
      const __m512i leaves = _mm512_load_si512(&search.leaves[i]);
      Arrive(_mm512_mask_mov_epi32(leaves, _mm512_movepi32_mask(leaves),
                                   vectors::Gather(arena, &search.places[i])),
             i, search);
    }
    if (!Last) FetchChildren(arena, count, search);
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
  [[ROOST_AVX512]] static void Arrive(__m512i leaves, size_t first, Search<Ipv6>& search) {
    static_assert(Section::kLeaves == 32 && sizeof(Section) == 2 * sizeof(Leaf<Ipv6>));
    const __mmask16 open = _mm512_movepi32_mask(leaves);
    const __m512i sections =
        _mm512_srli_epi32(_mm512_load_si512(&search.bytes[first]), 4) & vectors::All(14);
    _mm512_store_si512(&search.leaves[first], leaves);
    _mm512_store_si512(&search.places[first],
                       _mm512_maskz_add_epi32(open, leaves & vectors::All(~kChild), sections));
    search.open_count += std::popcount(open);
  }

  static void FetchChildren(const Leaf<Ipv6>* arena, size_t count, const Search<Ipv6>& search) {
    Fetch(arena, count, search);
    Fetch(arena + kSectionToRuns, count, search);
  }

  static void Fetch(const Leaf<Ipv6>* arena, size_t count, const Search<Ipv6>& search) {
    for (size_t first = 0; first < count; first += 16) {
#pragma GCC unroll 16
      for (size_t i = 0; i < 16; ++i) Prefetch(arena + search.places[first + i]);
    }
  }

  [[ROOST_AVX512]] static __m512i StartsUpTo(__m512i starts, __m512i leaves) {
    return vectors::CountOnes(_mm512_sllv_epi32(starts, ~leaves & vectors::All(31)));
  }
};

}  // namespace roost::fib
