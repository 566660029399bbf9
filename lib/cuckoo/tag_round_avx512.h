// The lookup by tags for sixteen keys at a time.
//
// The fewer instructions follow the prefetches, the more of the next stage's work the processor
// starts while it waits for them.
#pragma once

#include <algorithm>
#include <bit>
#include <span>

#include "lib/cuckoo/storage.h"
#include "lib/cuckoo/tabulation_avx512.h"

namespace roost::cuckoo {

class TagRoundAvx512 {
 public:
  template <typename S>
  [[ROOST_AVX512]] static uint32_t Run(const S& table, std::span<const typename S::Key> keys,
                                       Value* values) {
    using Bucket = typename S::Bucket;
    const auto* const buckets = reinterpret_cast<const char*>(table.buckets.data());
    const size_t counts[] = {std::min(kLanes, keys.size()), std::max(kLanes, keys.size()) - kLanes};
    Half halves[2];
    for (size_t half = 0; half < 2 && counts[half] != 0; ++half)
      halves[half] = ReadTags(table, &keys[half * kLanes], counts[half]);

    Places places;
    uint32_t tagged = 0;
    for (size_t half = 0; half < 2 && counts[half] != 0; ++half) {
      tagged |= Choose<S>(halves[half], counts[half], half * kLanes, places);
      vectors::KeepInMemory(places);
#pragma GCC unroll 16
      for (size_t i = 0; i < kLanes; ++i) {
        PrefetchBucket<SharedMemory>(
            *reinterpret_cast<const Bucket*>(buckets + places.buckets[half * kLanes + i]));
      }
    }
    vectors::KeepInMemory(places);

    uint32_t unsure = 0;
    if (QuarterKeys<Bucket> && keys.size() == kBurst && std::popcount(tagged) > kMostOneByOne) {
      unsure = tagged & ~ReadAll<Bucket>(buckets, places, keys.data(), values);
    } else {
      for (uint32_t rest = tagged; rest != 0; rest &= rest - 1) {
        const int i = std::countr_zero(rest);
        const auto& bucket = *reinterpret_cast<const Bucket*>(buckets + places.buckets[i]);
        values[i] = SharedMemory::Load(bucket.values[places.slots[i]]);
        if (!Avx512Match::Holds(bucket, places.slots[i], keys[i])) [[unlikely]]
          unsure |= 1U << i;
      }
    }
    const uint32_t missing = _bzhi_u32(~tagged, keys.size());
    if (missing != 0) {
      _mm512_mask_storeu_epi32(values, missing, vectors::All(kAbsent));
      if (counts[1] != 0)
        _mm512_mask_storeu_epi32(values + kLanes, missing >> kLanes, vectors::All(kAbsent));
    }
    return unsure;
  }

 private:
  static constexpr int kMostOneByOne = 12;

  struct Half {
    __m512i buckets[2];
    __m512i differences[2];  // Between each bucket's tags and the key's.
  };

  // All but the slots are in bytes from the first bucket. A key with no tag gets that bucket.
  struct alignas(kCacheLine) Places {
    static_assert(kMostTaggedBytes <= UINT32_MAX);

    uint32_t buckets[kBurst];
    uint32_t slots[kBurst];
    uint32_t keys[kBurst];
    uint32_t values[kBurst];
  };

  template <typename S>
  [[ROOST_AVX512]] static Half ReadTags(const S& table, const typename S::Key* keys, size_t count) {
    const HashedLanes hashed = HashLanes(table, keys, count);
    const __m512i tags = _mm512_mullo_epi32(
        _mm512_max_epu32(hashed.low & vectors::All(S::Tags::kMask), vectors::All(1)),
        vectors::All(S::Tags::kOnes));
    return {{hashed.firsts, hashed.seconds},
            {tags ^ _mm512_i32gather_epi32(hashed.firsts, table.tags.data(), sizeof(uint32_t)),
             tags ^ _mm512_i32gather_epi32(hashed.seconds, table.tags.data(), sizeof(uint32_t))}};
  }

  // Returns the keys that have a tag.
  template <typename S>
  [[ROOST_AVX512]] static uint32_t Choose(const Half& half, size_t count, size_t first,
                                          Places& places) {
    using Bucket = typename S::Bucket;
    __mmask16 in_first = 0;
#pragma GCC unroll 3
    for (int slot = 0; slot < Bucket::kSlots; ++slot)
      in_first |= Equal<S>(half.differences[0], slot);
    const __m512i chosen =
        _mm512_mask_mov_epi32(half.differences[1], in_first, half.differences[0]);
    __mmask16 tagged = Equal<S>(chosen, 0);
    __m512i slots = _mm512_setzero_si512();
#pragma GCC unroll 2
    for (int slot = 1; slot < Bucket::kSlots; ++slot) {
      slots = _mm512_mask_mov_epi32(slots, Equal<S>(chosen, slot), vectors::All(slot));
      tagged |= Equal<S>(chosen, slot);
    }
    const __m512i buckets = _mm512_maskz_slli_epi32(
        tagged, _mm512_mask_mov_epi32(half.buckets[1], in_first, half.buckets[0]),
        std::countr_zero(sizeof(Bucket)));
    _mm512_store_si512(&places.buckets[first], buckets);
    _mm512_store_si512(&places.slots[first], slots);
    if constexpr (QuarterKeys<Bucket>) {
      _mm512_store_si512(&places.keys[first], buckets | _mm512_slli_epi32(slots, 4));
      _mm512_store_si512(&places.values[first], buckets | _mm512_slli_epi32(slots, 2));
    }
    return _bzhi_u32(tagged, count) << first;
  }

  template <typename S>
  [[ROOST_AVX512]] static __mmask16 Equal(__m512i differences, int slot) {
    return _mm512_testn_epi32_mask(differences,
                                   vectors::All(S::Tags::kMask << (S::Tags::kBits * slot)));
  }

  // Reads a whole burst's slots, and compares four keys at once. Returns the keys that are equal.
  template <typename Bucket>
  [[ROOST_AVX512]] static uint32_t ReadAll(const char* buckets, const Places& places,
                                           const typename Bucket::Key* keys, Value* values) {
    const char* const stored = buckets + offsetof(Bucket, keys);
    uint8_t equal_halves[kBurst / 4];
#pragma GCC unroll 8
    for (size_t i = 0; i < kBurst; i += 4) {
      const __m512i four = vectors::LoadQuarters(stored, &places.keys[i]);
      equal_halves[i / 4] = _mm512_cmpeq_epi64_mask(four, _mm512_loadu_si512(&keys[i]));
#pragma GCC unroll 4
      for (size_t j = i; j < i + 4; ++j) {
        values[j] = SharedMemory::Load(
            *reinterpret_cast<const Value*>(buckets + offsetof(Bucket, values) + places.values[j]));
      }
    }
    vectors::KeepInMemory(equal_halves);
    const auto equal = std::bit_cast<uint64_t>(equal_halves);
    return _pext_u64(equal & equal >> 1, 0x5555555555555555);
  }
};

}  // namespace roost::cuckoo
