// AVX-512 operations on sixteen 32-bit lanes that several kernels need.
#pragma once

// GCC 12 takes the undefined vectors within its own intrinsics for mistakes.
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wuninitialized"
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>

#include "lib/base/isa.h"

namespace roost::vectors {

// The vector whose lane i is function(i).
template <auto Function>
[[ROOST_AVX512]] inline __m512i Lanes() {
  alignas(64) static constexpr auto kLanes = [] {
    std::array<uint32_t, 16> lanes{};
    for (uint32_t i = 0; i < lanes.size(); ++i) lanes[i] = Function(i);
    return lanes;
  }();
  return _mm512_load_si512(kLanes.data());
}

[[ROOST_AVX512]] inline __m512i Xor(__m512i a, __m512i b, __m512i c) {
  return _mm512_ternarylogic_epi32(a, b, c, 0x96);
}

[[ROOST_AVX512]] inline __m512i LookUp(const std::array<uint32_t, 16>& table, __m512i indexes) {
  return _mm512_permutexvar_epi32(indexes, _mm512_loadu_si512(table.data()));
}

// roost::Reduce for each lane.
[[ROOST_AVX512]] inline __m512i Reduce(__m512i hashes, uint32_t range) {
  const __m512i wide = _mm512_set1_epi64(range);
  const __m512i even = _mm512_srli_epi64(_mm512_mul_epu32(hashes, wide), 32);
  return _mm512_mask_mov_epi32(even, 0xaaaa, _mm512_mul_epu32(_mm512_srli_epi64(hashes, 32), wide));
}

// Turns Words vectors that hold sixteen records, one after another, into a vector for each word.
// Four perfect shuffles do that for records of any length, and four words have a shorter way.
template <size_t Words>
[[ROOST_AVX512]] inline void Transpose(__m512i* rows) {
  static_assert(Words % 2 == 0);
  if constexpr (Words == 4) {
    const __m512i low = Lanes<[](uint32_t lane) { return lane % 8 * 4 + lane / 8; }>();
    const __m512i high = Lanes<[](uint32_t lane) { return lane % 8 * 4 + lane / 8 + 2; }>();
    const __m512i a = _mm512_permutex2var_epi32(rows[0], low, rows[1]);
    const __m512i b = _mm512_permutex2var_epi32(rows[2], low, rows[3]);
    const __m512i c = _mm512_permutex2var_epi32(rows[0], high, rows[1]);
    const __m512i d = _mm512_permutex2var_epi32(rows[2], high, rows[3]);
    rows[0] = _mm512_shuffle_i32x4(a, b, 0x44);
    rows[1] = _mm512_shuffle_i32x4(a, b, 0xee);
    rows[2] = _mm512_shuffle_i32x4(c, d, 0x44);
    rows[3] = _mm512_shuffle_i32x4(c, d, 0xee);
  } else {
    const __m512i low = Lanes<[](uint32_t lane) { return lane / 2 + lane % 2 * 16; }>();
    const __m512i high = Lanes<[](uint32_t lane) { return lane / 2 + lane % 2 * 16 + 8; }>();
#pragma GCC unroll 4
    for (int round = 0; round < 4; ++round) {
      __m512i next[Words];
#pragma GCC unroll 8
      for (size_t i = 0; i < Words / 2; ++i) {
        next[2 * i] = _mm512_permutex2var_epi32(rows[i], low, rows[i + Words / 2]);
        next[2 * i + 1] = _mm512_permutex2var_epi32(rows[i], high, rows[i + Words / 2]);
      }
#pragma GCC unroll 16
      for (size_t i = 0; i < Words; ++i) rows[i] = next[i];
    }
  }
}

// Loads up to sixteen records, and reads nothing beyond them. Unused lanes are zero.
template <size_t Words>
[[ROOST_AVX512]] inline void LoadColumns(const void* records, size_t count, __m512i* columns) {
  const auto* const words = static_cast<const uint32_t*>(records);
  if (count == 16) {
#pragma GCC unroll 16
    for (size_t i = 0; i < Words; ++i) columns[i] = _mm512_loadu_si512(words + 16 * i);
  } else {
#pragma GCC unroll 16
    for (size_t i = 0; i < Words; ++i) {
      const size_t left = std::max(count * Words, 16 * i) - 16 * i;
      columns[i] = _mm512_maskz_loadu_epi32(_bzhi_u32(0xffff, left), words + 16 * i);
    }
  }
  Transpose<Words>(columns);
}

}  // namespace roost::vectors
