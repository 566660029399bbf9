// The first round for sixteen keys at a time, for the IPv4 flow table's shape. Each key gets only
// its loads and one comparison; the rest is done across the keys, a lane each.
#pragma once

#include <algorithm>
#include <atomic>

#include "lib/base/vectors.h"
#include "lib/cuckoo/first_round.h"

namespace roost::cuckoo {

struct FirstRoundAvx512 {
  template <typename S>
  [[ROOST_AVX512]] static void Run(const S& table, std::span<const typename S::Key> keys,
                                   Value* values, Search& search) {
    const auto* const buckets = table.buckets.data();
    const size_t counts[] = {std::min(kLanes, keys.size()), std::max(kLanes, keys.size()) - kLanes};
    search.onward = search.stale = 0;
    for (size_t half = 0; half < 2 && counts[half] != 0; ++half) {
      const size_t first = half * kLanes;
      Half read;
      Read(buckets, &search.firsts[first], &keys[first], counts[half], read);
      const uint32_t onward =
          Resolve<typename S::Bucket>(read, counts[half], first, values, search);
      search.onward |= onward;
      PrefetchSeconds<SharedMemory>(buckets, search, onward);
    }
  }

 private:
  static constexpr size_t kLanes = 16;

  // What is known of half a burst.
  struct alignas(kCacheLine) Half {
    __m128i heads[kLanes];
    uint32_t equal_words[kLanes];
    uint32_t states_after[kLanes];
  };

  // An aligned load of 16 bytes is atomic on every processor with AVX, so the values belong to the
  // state that is read with them.
  template <typename Bucket>
  [[ROOST_AVX512]] static void Read(const Bucket* buckets, const uint32_t* indexes,
                                    const typename Bucket::Key* keys, size_t count, Half& half) {
#pragma GCC unroll 4
    for (size_t i = 0; i < count; ++i) {
      const Bucket& bucket = buckets[indexes[i]];
      half.heads[i] = _mm_load_si128(reinterpret_cast<const __m128i*>(&bucket));
      std::atomic_signal_fence(std::memory_order_seq_cst);
      half.equal_words[i] = _mm512_cmpeq_epi32_mask(
          _mm512_load_si512(&bucket),
          _mm512_broadcast_i32x4(_mm_loadu_si128(reinterpret_cast<const __m128i*>(&keys[i]))));
      std::atomic_signal_fence(std::memory_order_seq_cst);
      half.states_after[i] = SharedMemory::Load(bucket.state);
    }
  }

  // Returns the keys that go on.
  template <typename Bucket>
  [[ROOST_AVX512]] static uint32_t Resolve(const Half& half, size_t count, size_t first,
                                           Value* values, Search& search) {
    const __mmask16 used = (1U << count) - 1;
    __m512i columns[4];  // The states, and then each slot's values.
    vectors::LoadColumns<4>(half.heads, count, columns);
    const __m512i equal = _mm512_maskz_load_epi32(used, half.equal_words);
    __m512i found = _mm512_setzero_si512();
#pragma GCC unroll 3
    for (int slot = 0; slot < Bucket::kSlots; ++slot) {
      const __m512i whole = vectors::All(0xf << Bucket::Shape::KeyAt(slot) / 4);
      __mmask16 hits = _mm512_test_epi32_mask(columns[0], _mm512_set1_epi32(1 << slot));
      hits = _mm512_mask_cmpeq_epi32_mask(hits, _mm512_and_si512(equal, whole), whole);
      found = _mm512_mask_mov_epi32(found, hits, columns[1 + slot]);
    }
    _mm512_mask_storeu_epi32(values + first, used, found);
    _mm512_store_si512(&search.states[first], columns[0]);
    search.stale |= uint32_t{_mm512_cmpneq_epi32_mask(
                        columns[0], _mm512_maskz_load_epi32(used, half.states_after))}
                    << first;
    const __m512i filter_bits =
        _mm512_sllv_epi32(vectors::All(state::FilterBit(0)),
                          _mm512_load_si512(&search.lows[first]) & vectors::All(15));
    return uint32_t{_mm512_mask_test_epi32_mask(_mm512_testn_epi32_mask(found, found), columns[0],
                                                filter_bits)}
           << first;
  }
};

}  // namespace roost::cuckoo
