// AVX-512 operations on sixteen 32-bit lanes that several kernels need.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstddef>
#include <cstdint>

#include "lib/base/intrinsics.h"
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

[[ROOST_AVX512]] inline __m512i All(uint32_t value) {
  return _mm512_set1_epi32(static_cast<int>(value));
}

// Interleaves the lanes of the first half of the vectors with those of the second.
template <size_t Count>
[[ROOST_AVX512]] inline void Shuffle(__m512i* rows) {
  const __m512i low = Lanes<[](uint32_t lane) { return lane / 2 + lane % 2 * 16; }>();
  const __m512i high = Lanes<[](uint32_t lane) { return lane / 2 + lane % 2 * 16 + 8; }>();
  __m512i next[Count];
#pragma GCC unroll 8
  for (size_t i = 0; i < Count / 2; ++i) {
    next[2 * i] = _mm512_permutex2var_epi32(rows[i], low, rows[i + Count / 2]);
    next[2 * i + 1] = _mm512_permutex2var_epi32(rows[i], high, rows[i + Count / 2]);
  }
#pragma GCC unroll 16
  for (size_t i = 0; i < Count; ++i) rows[i] = next[i];
}

// The reverse: the even lanes of all the vectors, and then the odd.
template <size_t Count>
[[ROOST_AVX512]] inline void Unshuffle(__m512i* rows) {
  const __m512i even = Lanes<[](uint32_t lane) { return 2 * lane; }>();
  const __m512i odd = Lanes<[](uint32_t lane) { return 2 * lane + 1; }>();
  __m512i next[Count];
#pragma GCC unroll 8
  for (size_t i = 0; i < Count / 2; ++i) {
    next[i] = _mm512_permutex2var_epi32(rows[2 * i], even, rows[2 * i + 1]);
    next[i + Count / 2] = _mm512_permutex2var_epi32(rows[2 * i], odd, rows[2 * i + 1]);
  }
#pragma GCC unroll 16
  for (size_t i = 0; i < Count; ++i) rows[i] = next[i];
}

// Turns Words vectors that hold sixteen records, one after another, into a vector for each word.
// Four perfect shuffles do that for records of any length, and a power of two has a shorter way.
template <size_t Words>
[[ROOST_AVX512]] inline void Transpose(__m512i* rows) {
  static_assert(Words % 2 == 0);
  if constexpr (std::has_single_bit(Words)) {
#pragma GCC unroll 4
    for (size_t round = 1; round < Words; round *= 2) Unshuffle<Words>(rows);
  } else {
#pragma GCC unroll 4
    for (int round = 0; round < 4; ++round) Shuffle<Words>(rows);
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

// The reverse, for sixteen records of a power of two of words.
template <size_t Words>
[[ROOST_AVX512]] inline void StoreRecords(__m512i* columns, void* records) {
#pragma GCC unroll 4
  for (size_t round = 1; round < Words; round *= 2) Shuffle<Words>(columns);
#pragma GCC unroll 16
  for (size_t i = 0; i < Words; ++i)
    _mm512_storeu_si512(static_cast<uint32_t*>(records) + 16 * i, columns[i]);
}

// A vector's lanes, for scalar code.
struct alignas(64) Spilled {
  [[ROOST_AVX512]] explicit Spilled(__m512i vector) {
    _mm512_store_si512(lanes, vector);
    KeepInMemory(lanes);
  }

  uint32_t lanes[16];
};

struct Pairs {
  __m512i low;
  __m512i high;
};

// Eight bytes from each of sixteen elements on, by single loads, of which more can be in flight
// than of a gather instruction's.
template <typename T>
[[ROOST_AVX512]] inline Pairs GatherPairs(const T* base, const uint32_t* indexes) {
  __m512i halves[2];
#pragma GCC unroll 16
  for (int i = 0; i < 16; ++i) {
    const __m128i pair = _mm_loadl_epi64(reinterpret_cast<const __m128i*>(base + indexes[i]));
    halves[i / 8] = i % 8 == 0 ? _mm512_broadcastq_epi64(pair)
                               : _mm512_mask_broadcastq_epi64(halves[i / 8], 1 << i % 8, pair);
  }
  Transpose<2>(halves);
  return {halves[0], halves[1]};
}

}  // namespace roost::vectors
