// Kernels that compare a key with a bucket's slots, valid or not. Holds takes one slot, and Slots
// gives a bit for each that is equal. The vector kernels know the shapes of the two flow tables,
// and leave other shapes to the portable one.
#pragma once

#include <array>
#include <bit>
#include <cstdint>

#include "lib/base/vectors.h"
#include "lib/cuckoo/bucket.h"

namespace roost::cuckoo {

template <typename Memory>
struct PortableMatch {
  template <typename B>
  static bool Holds(const B& bucket, int slot, const typename B::Key& key) {
    const auto words = std::bit_cast<typename B::KeyWords>(key);
    uint32_t difference = 0;
#pragma GCC unroll 16
    for (int i = 0; i < B::kKeyWords; ++i)
      difference |= Memory::Load(bucket.keys[slot * B::kKeyWords + i]) ^ words[i];
    if constexpr (B::Shape::kHasTail)
      difference |= ((Memory::Load(bucket.tails()) >> (8 * slot)) & 0xff) ^ words[B::kKeyWords];
    return difference == 0;
  }

  template <typename B>
  static uint32_t Slots(const B& bucket, const typename B::Key& key) {
    uint32_t equal = 0;
#pragma GCC unroll 4
    for (int slot = 0; slot < B::kSlots; ++slot)
      equal |= static_cast<uint32_t>(Holds(bucket, slot, key)) << slot;
    return equal;
  }
};

// One line: a quarter of state and values, then a key in each further quarter.
template <typename B>
concept QuarterKeys = B::kSlots == 3 && B::kKeyWords == 4;

// Two lines: state and values, three keys of nine words, and their tails.
template <typename B>
concept NineWordKeys = B::kSlots == 3 && B::kKeyWords == 9 && B::Shape::kHasTail;

// The shapes for which rounds work across keys.
template <typename B>
concept FlowBucket = QuarterKeys<B> || NineWordKeys<B>;

// From a bit for each equal eighth of a line to a bit for each equal slot.
inline constexpr auto kSlotsOfEighths = [] {
  std::array<uint8_t, 256> slots{};
  for (unsigned eighths = 0; eighths < slots.size(); ++eighths) {
    for (int slot = 0; slot < 3; ++slot) {
      if (((eighths >> (2 + 2 * slot)) & 3) == 3) slots[eighths] |= 1 << slot;
    }
  }
  return slots;
}();

struct Avx2Match {
  template <typename B>
  [[ROOST_AVX2]] static bool Holds(const B& bucket, int slot, const typename B::Key& key) {
    const uint32_t* const stored = &bucket.keys[slot * B::kKeyWords];
    if constexpr (QuarterKeys<B>) {
      const __m128i difference = _mm_load_si128(reinterpret_cast<const __m128i*>(stored)) ^
                                 _mm_loadu_si128(reinterpret_cast<const __m128i*>(&key));
      return _mm_testz_si128(difference, difference) != 0;
    } else if constexpr (NineWordKeys<B>) {
      const auto* const words = reinterpret_cast<const uint32_t*>(&key);
      const uint32_t same = _mm256_movemask_epi8(
          _mm256_cmpeq_epi32(_mm256_loadu_si256(reinterpret_cast<const __m256i*>(stored)),
                             _mm256_loadu_si256(reinterpret_cast<const __m256i*>(words))));
      const uint8_t tail = reinterpret_cast<const uint8_t*>(&bucket.tails())[slot];
      return (~same | (stored[8] ^ words[8]) | (tail ^ words[9])) == 0;
    } else {
      return PortableMatch<SharedMemory>::Holds(bucket, slot, key);
    }
  }

  template <typename B>
  [[ROOST_AVX2]] static uint32_t Slots(const B& bucket, const typename B::Key& key) {
    if constexpr (QuarterKeys<B>) {
      const __m256i twice =
          _mm256_broadcastsi128_si256(_mm_loadu_si128(reinterpret_cast<const __m128i*>(&key)));
      const auto* halves = reinterpret_cast<const __m256i*>(&bucket);
      const int low = _mm256_movemask_pd(_mm256_castsi256_pd(_mm256_cmpeq_epi64(halves[0], twice)));
      const int high =
          _mm256_movemask_pd(_mm256_castsi256_pd(_mm256_cmpeq_epi64(halves[1], twice)));
      return kSlotsOfEighths[low | high << 4];
    } else if constexpr (NineWordKeys<B>) {
      uint32_t equal = 0;
#pragma GCC unroll 3
      for (int slot = 0; slot < 3; ++slot)
        equal |= static_cast<uint32_t>(Holds(bucket, slot, key)) << slot;
      return equal;
    } else {
      return PortableMatch<SharedMemory>::Slots(bucket, key);
    }
  }
};

struct Avx512Match : Avx2Match {
  // The bits of EqualWords that stand for a slot's key, its tail aside.
  template <typename B>
  static constexpr uint32_t WordsOf(int slot) {
    return ((1U << B::kKeyWords) - 1) << (1 + B::kSlots + slot * B::kKeyWords);
  }

  // A bit for each word of the bucket that equals the key's word at that place.
  template <typename B>
  [[ROOST_AVX512]] static uint32_t EqualWords(const B& bucket, const typename B::Key& key) {
    const auto* const lines = reinterpret_cast<const __m512i*>(&bucket);
    if constexpr (QuarterKeys<B>) {
      return _mm512_cmpeq_epi32_mask(
          lines[0],
          _mm512_broadcast_i32x4(_mm_loadu_si128(reinterpret_cast<const __m128i*>(&key))));
    } else {
      const __m512i words = _mm512_maskz_loadu_epi32(0x1ff, &key);
      const __m512i first = _mm512_permutexvar_epi32(
          vectors::Lanes<[](uint32_t lane) { return (lane + 5) % 9; }>(), words);
      const __m512i second = _mm512_permutexvar_epi32(
          vectors::Lanes<[](uint32_t lane) { return (lane + 21) % 9; }>(), words);
      return _mm512_kunpackw(_mm512_cmpeq_epi32_mask(lines[1], second),
                             _mm512_cmpeq_epi32_mask(lines[0], first));
    }
  }

  template <typename B>
  [[ROOST_AVX512]] static uint32_t Slots(const B& bucket, const typename B::Key& key) {
    if constexpr (QuarterKeys<B>) {
      const __m512i four_times =
          _mm512_broadcast_i32x4(_mm_loadu_si128(reinterpret_cast<const __m128i*>(&key)));
      return kSlotsOfEighths[_mm512_cmpeq_epi64_mask(_mm512_load_si512(&bucket), four_times)];
    } else if constexpr (NineWordKeys<B>) {
      // Adding one to a run of set bits carries past its end.
      constexpr uint32_t kFirsts = 1 << 4 | 1 << 13 | 1 << 22;
      constexpr uint32_t kLasts = kFirsts << 8;
      const uint32_t equal = EqualWords(bucket, key);
      const __m128i tails = _mm_cvtsi32_si128(static_cast<int>(bucket.tails()));
      return _pext_u32(((equal & ~kLasts) + kFirsts) & equal, kLasts) &
             _mm_cmpeq_epi8_mask(
                 tails, _mm_set1_epi8(reinterpret_cast<const char*>(&key)[B::Key::kBytes - 1]));
    } else {
      return PortableMatch<SharedMemory>::Slots(bucket, key);
    }
  }
};

}  // namespace roost::cuckoo
