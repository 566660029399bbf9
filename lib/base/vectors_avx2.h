// AVX2 operations on eight 32-bit lanes that several kernels need.
#pragma once

#include <cstdint>

#include "lib/base/intrinsics.h"
#include "lib/base/isa.h"

namespace roost::avx2 {

// The operators work lane by lane, and a comparison gives all ones or zero.
using Eight = uint32_t __attribute__((vector_size(32)));

[[ROOST_AVX2]] inline Eight Of(__m256i lanes) { return reinterpret_cast<Eight>(lanes); }
[[ROOST_AVX2]] inline __m256i Raw(Eight lanes) { return reinterpret_cast<__m256i>(lanes); }

[[ROOST_AVX2]] inline Eight Load(const void* from) {
  return Of(_mm256_loadu_si256(static_cast<const __m256i*>(from)));
}
[[ROOST_AVX2]] inline void Store(void* to, Eight lanes) {
  _mm256_storeu_si256(static_cast<__m256i*>(to), Raw(lanes));
}

[[ROOST_AVX2]] inline Eight Max(Eight a, Eight b) { return Of(_mm256_max_epu32(Raw(a), Raw(b))); }
[[ROOST_AVX2]] inline Eight Min(Eight a, Eight b) { return Of(_mm256_min_epu32(Raw(a), Raw(b))); }

// Lane i is the least lane of rows[i], for eight rows.
[[ROOST_AVX2]] inline Eight LeastOfEach(const Eight* rows) {
  __m256i pairs[4];
#pragma GCC unroll 4
  for (size_t i = 0; i < 4; ++i) {
    const __m256i a = Raw(rows[2 * i]);
    const __m256i b = Raw(rows[2 * i + 1]);
    pairs[i] = _mm256_min_epu32(_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b));
  }
  __m256i fours[2];
#pragma GCC unroll 2
  for (size_t i = 0; i < 2; ++i) {
    fours[i] = _mm256_min_epu32(_mm256_unpacklo_epi64(pairs[2 * i], pairs[2 * i + 1]),
                                _mm256_unpackhi_epi64(pairs[2 * i], pairs[2 * i + 1]));
  }
  return Of(_mm256_min_epu32(_mm256_permute2x128_si256(fours[0], fours[1], 0x20),
                             _mm256_permute2x128_si256(fours[0], fours[1], 0x31)));
}

[[ROOST_AVX2]] inline Eight Select(Eight chosen, Eight yes, Eight no) {
  return Of(_mm256_blendv_epi8(Raw(no), Raw(yes), Raw(chosen)));
}

// The top bit of each lane.
[[ROOST_AVX2]] inline uint32_t Signs(Eight lanes) {
  return _mm256_movemask_ps(_mm256_castsi256_ps(Raw(lanes)));
}

// By single loads, which on most processors beat the gather instruction.
[[ROOST_AVX2]] inline Eight Gather(const uint32_t* base, const uint32_t* indexes) {
  const auto* const words = reinterpret_cast<const int*>(base);
  __m128i halves[2];
#pragma GCC unroll 2
  for (size_t half = 0; half < 2; ++half) {
    const uint32_t* const i = indexes + 4 * half;
    const __m128i two = _mm_insert_epi32(_mm_cvtsi32_si128(words[i[0]]), words[i[1]], 1);
    halves[half] = _mm_insert_epi32(_mm_insert_epi32(two, words[i[2]], 2), words[i[3]], 3);
  }
  return Of(_mm256_setr_m128i(halves[0], halves[1]));
}

[[ROOST_AVX2]] inline Eight LoadWidened(const uint16_t* from) {
  return Of(_mm256_cvtepu16_epi32(_mm_loadu_si128(reinterpret_cast<const __m128i*>(from))));
}

// The first or the second word of each of eight records of two.
template <int Word>
[[ROOST_AVX2]] inline Eight LoadEveryOther(const void* records) {
  const auto* const words = static_cast<const float*>(records);
  const __m256 mixed = _mm256_shuffle_ps(_mm256_loadu_ps(words), _mm256_loadu_ps(words + 8),
                                         Word == 0 ? 0x88 : 0xdd);
  return Of(_mm256_permute4x64_epi64(_mm256_castps_si256(mixed), 0xd8));
}

// Exchanges rows and columns within each half.
[[ROOST_AVX2]] inline void Transpose(__m256i* rows) {
  const __m256i a = _mm256_unpacklo_epi32(rows[0], rows[1]);
  const __m256i b = _mm256_unpackhi_epi32(rows[0], rows[1]);
  const __m256i c = _mm256_unpacklo_epi32(rows[2], rows[3]);
  const __m256i d = _mm256_unpackhi_epi32(rows[2], rows[3]);
  rows[0] = _mm256_unpacklo_epi64(a, c);
  rows[1] = _mm256_unpackhi_epi64(a, c);
  rows[2] = _mm256_unpacklo_epi64(b, d);
  rows[3] = _mm256_unpackhi_epi64(b, d);
}

// Four words from `offset` bytes into record_at(i), for eight records, as a vector for each word.
template <typename RecordAt>
[[ROOST_AVX2]] inline void LoadColumns(const RecordAt& record_at, size_t offset, Eight* columns) {
  const auto at = [&](size_t i) {
    return reinterpret_cast<const __m128i*>(reinterpret_cast<const char*>(record_at(i)) + offset);
  };
  __m256i rows[4];
#pragma GCC unroll 4
  for (size_t i = 0; i < 4; ++i) rows[i] = _mm256_loadu2_m128i(at(i + 4), at(i));
  Transpose(rows);
#pragma GCC unroll 4
  for (size_t i = 0; i < 4; ++i) columns[i] = Of(rows[i]);
}

// These write eight records, one after another, of a word from each column.

[[ROOST_AVX2]] inline void StoreRecords(Eight a, Eight b, void* records) {
  auto* const halves = static_cast<__m128i*>(records);
  _mm256_storeu2_m128i(halves + 2, halves, _mm256_unpacklo_epi32(Raw(a), Raw(b)));
  _mm256_storeu2_m128i(halves + 3, halves + 1, _mm256_unpackhi_epi32(Raw(a), Raw(b)));
}

[[ROOST_AVX2]] inline void StoreRecords(Eight a, Eight b, Eight c, Eight d, void* records) {
  auto* const halves = static_cast<__m128i*>(records);
  __m256i rows[4] = {Raw(a), Raw(b), Raw(c), Raw(d)};
  Transpose(rows);
#pragma GCC unroll 4
  for (size_t i = 0; i < 4; ++i) _mm256_storeu2_m128i(halves + i + 4, halves + i, rows[i]);
}

}  // namespace roost::avx2
