// The steps of rule_kernels.h that AVX2 does better.
#pragma once

#include "lib/base/vectors.h"
#include "lib/classify/rule_kernels.h"

namespace roost::classify {

struct Avx2Kernels : PortableKernels {
  template <typename Family>
  [[ROOST_AVX2]] static bool Holds(const Box<Family>& box, const Lanes<Family>& point) {
    const __m256i lanes = Load(point);
    const __m256i excess =
        Family::kIsV6 ? _mm256_subs_epu16(LoadAt(&box), lanes) |
                            _mm256_subs_epu16(LoadAt(&box.inverted_high), ~lanes)
                      : _mm256_subs_epu16(LoadAt(&box), lanes ^ _mm256_setr_epi64x(0, 0, -1, -1));
    return _mm256_testz_si256(excess, excess) != 0;
  }

  template <typename Family>
  [[ROOST_AVX2]] static uint32_t Holding(ShortList<Family> list, const Lanes<Family>& point) {
    constexpr size_t kWords = ShortList<Family>::kColumns / 2;
    __m256i excess[2] = {};
#pragma GCC unroll 4
    for (size_t word = 0; word < kWords; ++word) {
      const __m256i lanes = _mm256_set1_epi64x(LoadRaw<int64_t>(&point[4 * word]));
#pragma GCC unroll 2
      for (size_t half = 0; half < 2; ++half) {
        excess[half] |= _mm256_subs_epu16(LoadAt(list.column(word) + 4 * half), lanes) |
                        _mm256_subs_epu16(LoadAt(list.column(kWords + word) + 4 * half), ~lanes);
      }
    }
    return _bzhi_u32(ZeroWords(excess[0]) | ZeroWords(excess[1]) << 4, list.size());
  }

  template <typename Family>
  [[ROOST_AVX2]] static void FindRows(LongList<Family> list, const Lanes<Family>& point,
                                      Sieve& sieve) {
#pragma GCC unroll 2
    for (int k = 0; k < static_cast<int>(kSieveNibbles); k += 8) {
      const __m256i places = _mm256_cvtepu8_epi32(
          _mm_loadl_epi64(reinterpret_cast<const __m128i*>(&list.nibbles()[k])));
      const __m256i words = _mm256_permutevar8x32_epi32(Load(point), _mm256_srli_epi32(places, 5));
      const __m256i nibbles =
          _mm256_srlv_epi32(words, places & _mm256_set1_epi32(31)) & _mm256_set1_epi32(15);
      const __m256i firsts =
          _mm256_setr_epi32(0, 16, 32, 48, 64, 80, 96, 112) | _mm256_set1_epi32(16 * k);
      _mm256_store_si256(reinterpret_cast<__m256i*>(&sieve.row_offsets[k]),
                         _mm256_mullo_epi32(firsts | nibbles,
                                            _mm256_set1_epi32(static_cast<int>(list.row_bytes()))));
    }
  }

  template <ListKind Kind>
  [[ROOST_AVX2]] static uint32_t Sift(const uint8_t* rows, size_t bytes, Sieve& sieve) {
    if constexpr (Kind == kNarrow) {
      __m128i left = _mm256_castsi256_si128(FirstBytes(bytes));
#pragma GCC unroll 16
      for (size_t k = 0; k < kSieveNibbles; ++k)
        left &= _mm_loadu_si128(reinterpret_cast<const __m128i*>(rows + sieve.row_offsets[k]));
      _mm_store_si128(reinterpret_cast<__m128i*>(sieve.candidates.data()), left);
      return _mm_movemask_pd(_mm_castsi128_pd(_mm_cmpeq_epi64(left, _mm_setzero_si128()))) ^ 3;
    } else {
      uint32_t words = 0;
      for (size_t at = 0; at < (Kind == kMedium ? 1 : bytes); at += sizeof(__m256i)) {
        __m256i left = FirstBytes(bytes - at);
#pragma GCC unroll 16
        for (size_t k = 0; k < kSieveNibbles; ++k) left &= LoadAt(rows + at + sieve.row_offsets[k]);
        _mm256_store_si256(reinterpret_cast<__m256i*>(&sieve.candidates[at / 8]), left);
        words |= (ZeroWords(left) ^ 15) << (at / 8);
      }
      return words;
    }
  }

 protected:
  [[ROOST_AVX2]] static __m256i LoadAt(const void* bytes) {
    return _mm256_loadu_si256(static_cast<const __m256i*>(bytes));
  }

  // An IPv4 point comes twice.
  template <size_t N>
  [[ROOST_AVX2]] static __m256i Load(const std::array<uint16_t, N>& point) {
    if constexpr (sizeof(point) == sizeof(__m256i)) return LoadAt(&point);
    return _mm256_broadcastsi128_si256(_mm_loadu_si128(reinterpret_cast<const __m128i*>(&point)));
  }

  [[ROOST_AVX2]] static uint32_t ZeroWords(__m256i words) {
    return _mm256_movemask_pd(
        _mm256_castsi256_pd(_mm256_cmpeq_epi64(words, _mm256_setzero_si256())));
  }

  [[ROOST_AVX2]] static __m256i FirstBytes(size_t count) {
    return _mm256_cmpgt_epi8(_mm256_set1_epi8(static_cast<char>(count)),
                             _mm256_setr_epi64x(0x0706050403020100, 0x0f0e0d0c0b0a0908,
                                                0x1716151413121110, 0x1f1e1d1c1b1a1918));
  }
};

}  // namespace roost::classify
