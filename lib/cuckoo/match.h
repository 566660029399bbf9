// Kernels that compare a key with a bucket's slots, valid or not. Holds takes one slot, and Slots
// gives a bit for each that is equal. The vector kernels know the shapes of the two flow tables,
// and leave other shapes to the portable one.
#pragma once

#include <array>
#include <bit>
#include <cstdint>

#include "lib/base/vectors_avx2.h"
#include "lib/cuckoo/bucket.h"

namespace roost::cuckoo {

template <typename Memory>
struct PortableMatch {
  template <typename B>
  static bool Holds(const B& bucket, int slot, const typename B::Key& key) {
    return bucket.template Holds<Memory>(slot, key);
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
concept QuarterKeys = B::kSlots == 3 && B::Shape::kKeyBytes == 16;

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
    const uint8_t* const stored = bucket.key_bytes(slot);
    if constexpr (QuarterKeys<B>) {
      const __m128i difference = _mm_load_si128(reinterpret_cast<const __m128i*>(stored)) ^
                                 _mm_loadu_si128(reinterpret_cast<const __m128i*>(&key));
      return _mm_testz_si128(difference, difference) != 0;
    } else if constexpr (B::Shape::kIsTight) {
      constexpr size_t kEnd = B::Shape::kKeyBytes - sizeof(avx2::Eight);
      const auto* const wanted = reinterpret_cast<const uint8_t*>(&key);
      const __m256i difference = avx2::Raw((avx2::Load(stored) ^ avx2::Load(wanted)) |
                                           (avx2::Load(stored + kEnd) ^ avx2::Load(wanted + kEnd)));
      return _mm256_testz_si256(difference, difference) != 0;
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
    } else if constexpr (B::Shape::kIsTight) {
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

}  // namespace roost::cuckoo
