// Whole columns of a full burst, in vectors of 16 bytes, which every x86-64 processor has. GCC
// makes scalar loops of the plain forms.
#pragma once

#include <cstdint>
#include <cstring>

#include "lib/base/intrinsics.h"
#include "lib/base/isa.h"

namespace roost {
namespace column_internal {

template <typename Value, typename Take>
void ForEachVector(const Value (&column)[kBurst], const Take& take) {
  using Vector [[gnu::vector_size(16)]] = Value;
#pragma GCC unroll 16
  for (size_t i = 0; i < kBurst; i += sizeof(Vector) / sizeof(Value)) {
    Vector some;
    std::memcpy(&some, &column[i], sizeof(some));
    take(some);
  }
}

}  // namespace column_internal

// Whether the masked bits are the same in every place.
template <typename Value>
bool AreAlike(const Value (&column)[kBurst], Value mask) {
  using Vector [[gnu::vector_size(16)]] = Value;
  Vector differing = {};
  column_internal::ForEachVector(column, [&](Vector some) { differing |= some ^ column[0]; });
  return _mm_testz_si128(reinterpret_cast<__m128i>(differing),
                         reinterpret_cast<__m128i>(Vector{} + mask)) != 0;
}

inline bool AreAtMost(const uint16_t (&column)[kBurst], uint16_t most) {
  const __m128i limit = _mm_set1_epi16(static_cast<int16_t>(most));
  __m128i excess = {};
  column_internal::ForEachVector(
      column, [&](auto some) { excess |= _mm_subs_epu16(reinterpret_cast<__m128i>(some), limit); });
  return _mm_testz_si128(excess, excess) != 0;
}

inline uint32_t Total(const uint16_t (&column)[kBurst]) {
  using Four [[gnu::vector_size(16)]] = uint32_t;
  Four sums = {};
  column_internal::ForEachVector(column, [&](auto some) {
    sums += (reinterpret_cast<Four>(some) & 0xffff) + (reinterpret_cast<Four>(some) >> 16);
  });
  return sums[0] + sums[1] + sums[2] + sums[3];
}

// `bits` are those of one value.
template <typename Value, typename Bits>
void Fill(Value (&column)[kBurst], Bits bits) {
  static_assert(sizeof(Value) == sizeof(Bits));
  using Vector [[gnu::vector_size(16)]] = Bits;
  const Vector some = Vector{} + bits;
#pragma GCC unroll 16
  for (size_t i = 0; i < kBurst; i += sizeof(Vector) / sizeof(Value))
    std::memcpy(static_cast<void*>(&column[i]), &some, sizeof(some));
}

}  // namespace roost
