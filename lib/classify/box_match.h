// Kernels that test a point against the rules of a list.
//
//   Complete  makes the box of just the point from its low corner, and spreads out its nibbles.
//   Holds     tells whether one box holds the point.
//   Holding   gives a bit for each box of a short list that does.
//   Sieve     gives the candidates among kCandidates rules of a long list, from `first` on, and
//             returns a bit for each word of them that is not zero.
//
// The vector kernels read a little past the end of a list, and ignore what they find.
#pragma once

#include <algorithm>
#include <cstdint>

#include "lib/base/vectors.h"
#include "lib/classify/rule_list.h"

namespace roost::classify {

inline constexpr uint32_t kCandidates = 512;
using Candidates = std::array<uint64_t, kCandidates / 64>;

template <typename Family>
const uint8_t* RowOf(List<Family> list, const uint8_t* rows, size_t width, size_t k,
                     const uint8_t* nibbles) {
  return rows + (16 * k + nibbles[list.nibbles()[k]]) * width;
}

struct PortableBoxes {
  template <typename Family>
  static void Complete(Box<Family>& point, uint8_t* nibbles) {
    for (size_t lane = 0; lane < point.low.size(); ++lane) {
      point.inverted_high[lane] = ~point.low[lane];
      for (size_t i = 0; i < 4; ++i) nibbles[4 * lane + i] = (point.low[lane] >> (4 * i)) % 16;
    }
  }

  template <typename Family>
  static bool Holds(const Box<Family>& box, const Box<Family>& point) {
    uint16_t outside = 0;
    for (size_t lane = 0; lane < point.low.size(); ++lane) {
      outside |= static_cast<uint16_t>(box.low[lane] > point.low[lane]) |
                 static_cast<uint16_t>(box.inverted_high[lane] > point.inverted_high[lane]);
    }
    return outside == 0;
  }

  template <typename Family>
  static uint32_t Holding(const Box<Family>* boxes, uint32_t count, const Box<Family>& point) {
    uint32_t holding = 0;
    for (uint32_t i = 0; i < count; ++i)
      holding |= static_cast<uint32_t>(Holds(boxes[i], point)) << i;
    return holding;
  }

  template <typename Family>
  static uint32_t Sieve(List<Family> list, uint32_t first, const uint8_t* nibbles,
                        Candidates& candidates) {
    const size_t width = list.RowBytes(list.size());
    const size_t bytes = std::min(sizeof(candidates), width - first / 8);
    candidates.fill(~uint64_t{0});
    for (size_t k = 0; k < kSieveNibbles; ++k) {
      Candidates row{};
      std::memcpy(row.data(), RowOf(list, list.rows() + first / 8, width, k, nibbles), bytes);
      for (size_t word = 0; word < row.size(); ++word) candidates[word] &= row[word];
    }
    uint32_t words = 0;
    for (size_t word = 0; word < candidates.size(); ++word)
      words |= static_cast<uint32_t>(candidates[word] != 0) << word;
    return words;
  }
};

struct Avx2Boxes {
  template <typename Family>
  [[ROOST_AVX2]] static void Complete(Box<Family>& point, uint8_t* nibbles) {
    for (size_t at = 0; at < point.low.size(); at += 8) {
      const __m128i lanes = _mm_load_si128(reinterpret_cast<const __m128i*>(&point.low[at]));
      _mm_store_si128(reinterpret_cast<__m128i*>(&point.inverted_high[at]), ~lanes);
      const __m256i bytes = _mm256_cvtepu8_epi16(lanes);
      _mm256_storeu_si256(reinterpret_cast<__m256i*>(&nibbles[4 * at]),
                          (bytes | _mm256_slli_epi16(bytes, 4)) & _mm256_set1_epi8(15));
    }
  }

  template <typename Family>
  [[ROOST_AVX2]] static bool Holds(const Box<Family>& box, const Box<Family>& point) {
    const auto* outer = reinterpret_cast<const __m256i*>(&box);
    const auto* inner = reinterpret_cast<const __m256i*>(&point);
    __m256i excess = _mm256_subs_epu16(outer[0], inner[0]);
    if constexpr (Family::kIsV6) excess |= _mm256_subs_epu16(outer[1], inner[1]);
    return _mm256_testz_si256(excess, excess) != 0;
  }

  template <typename Family>
  [[ROOST_AVX2]] static uint32_t Holding(const Box<Family>* boxes, uint32_t count,
                                         const Box<Family>& point) {
    uint32_t holding = 0;
    // Past the end it reads the first box again, which costs no further cache line.
#pragma GCC unroll 8
    for (uint32_t i = 0; i < kLongestScanned; ++i)
      holding |= static_cast<uint32_t>(Holds(boxes[i < count ? i : 0], point)) << i;
    return _bzhi_u32(holding, count);
  }

  template <typename Family>
  [[ROOST_AVX2]] static uint32_t Sieve(List<Family> list, uint32_t first, const uint8_t* nibbles,
                                       Candidates& candidates) {
    const size_t width = list.RowBytes(list.size());
    const size_t bytes = std::min(sizeof(candidates), width - first / 8);
    const __m256i places = _mm256_setr_epi64x(0x0706050403020100, 0x0f0e0d0c0b0a0908,
                                              0x1716151413121110, 0x1f1e1d1c1b1a1918);
    uint32_t words = 0;
    for (size_t at = 0; at < bytes; at += sizeof(__m256i)) {
      __m256i left = _mm256_cmpgt_epi8(_mm256_set1_epi8(static_cast<char>(bytes - at)), places);
      const uint8_t* const rows = list.rows() + first / 8 + at;
#pragma GCC unroll 20
      for (size_t k = 0; k < kSieveNibbles; ++k)
        left &= _mm256_loadu_si256(
            reinterpret_cast<const __m256i*>(RowOf(list, rows, width, k, nibbles)));
      _mm256_storeu_si256(reinterpret_cast<__m256i*>(&candidates[at / 8]), left);
      words |= (_mm256_movemask_pd(
                    _mm256_castsi256_pd(_mm256_cmpeq_epi64(left, _mm256_setzero_si256()))) ^
                15)
               << (at / 8);
    }
    return words;
  }
};

struct Avx512Boxes : Avx2Boxes {
  template <typename Family>
  [[ROOST_AVX512]] static uint32_t Holding(const Box<Family>* boxes, uint32_t count,
                                           const Box<Family>& point) {
    if constexpr (Family::kIsV6) {
      return Avx2Boxes::Holding(boxes, count, point);
    } else {
      const __m512i twice = _mm512_broadcast_i64x4(*reinterpret_cast<const __m256i*>(&point));
      // A bit for each quarter of a box that the point lies outside.
      uint32_t outside = 0;
#pragma GCC unroll 4
      for (uint32_t i = 0; i < kLongestScanned; i += 2) {
        const __m512i excess =
            _mm512_subs_epu16(_mm512_loadu_si512(&boxes[i < count ? i : 0]), twice);
        outside |= uint32_t{_mm512_test_epi64_mask(excess, excess)} << (4 * i);
      }
      outside |= outside >> 2;
      return _bzhi_u32(_pext_u32(~(outside | outside >> 1), 0x11111111), count);
    }
  }

  template <typename Family>
  [[ROOST_AVX512]] static uint32_t Sieve(List<Family> list, uint32_t first, const uint8_t* nibbles,
                                         Candidates& candidates) {
    const size_t width = list.RowBytes(list.size());
    const uint8_t* const rows = list.rows() + first / 8;
    const __mmask64 within =
        _bzhi_u64(~uint64_t{0}, std::min(sizeof(candidates), width - first / 8));
    __m512i left = _mm512_set1_epi8(-1);
#pragma GCC unroll 16
    for (size_t k = 0; k < kSieveNibbles; ++k)
      left &= _mm512_maskz_loadu_epi8(within, RowOf(list, rows, width, k, nibbles));
    _mm512_storeu_si512(candidates.data(), left);
    return _mm512_test_epi64_mask(left, left);
  }
};

}  // namespace roost::classify
