// The first round for sixteen keys at a time, for the two shapes of flow table. Each key gets only
// its loads and one comparison; the rest is done across the keys, a lane each.
#pragma once

#include <algorithm>
#include <atomic>

#include "lib/base/vectors.h"
#include "lib/cuckoo/first_round.h"
#include "lib/cuckoo/tabulation_avx512.h"

namespace roost::cuckoo {

struct FirstRoundAvx512 {
  using Match = Avx512Match;

  template <typename S>
  [[ROOST_AVX512]] static void Run(const S& table, std::span<const typename S::Key> keys,
                                   Value* values, Probes& probes) {
    const auto* const buckets = table.buckets.data();
    const size_t counts[] = {std::min(kLanes, keys.size()), std::max(kLanes, keys.size()) - kLanes};
    Half halves[2];
    for (size_t half = 0; half < 2 && counts[half] != 0; ++half) {
      const size_t first = half * kLanes;
      Hash(table, &keys[first], counts[half], halves[half], &probes.firsts[first],
           &probes.seconds[first]);
#pragma GCC unroll 16
      for (size_t i = first; i < first + kLanes; ++i)
        PrefetchBucket<SharedMemory>(buckets[probes.firsts[i]]);
    }

    probes.onward = probes.stale = 0;
    for (size_t half = 0; half < 2 && counts[half] != 0; ++half) {
      const size_t first = half * kLanes;
      Read(buckets, &probes.firsts[first], &keys[first], counts[half], halves[half]);
      const uint32_t onward =
          Resolve<typename S::Bucket>(halves[half], counts[half], first, values, probes);
      probes.onward |= onward;
      PrefetchSeconds<SharedMemory>(buckets, probes, onward);
    }
  }

 private:
  // What is known of half a burst.
  struct Half {
    __m512i filter_bits;
    __m512i last_words;
    __m128i heads[kLanes];
    uint32_t equal_words[kLanes];
    uint32_t tails[kLanes];
    uint32_t states_after[kLanes];
  };

  template <typename S>
  [[ROOST_AVX512]] static void Hash(const S& table, const typename S::Key* keys, size_t count,
                                    Half& half, uint32_t* firsts, uint32_t* seconds) {
    const HashedLanes hashed = HashLanes(table, keys, count);
    _mm512_store_si512(firsts, hashed.firsts);
    _mm512_store_si512(seconds, hashed.seconds);
    half.filter_bits =
        _mm512_sllv_epi32(vectors::All(state::FilterBit(0)), hashed.low & vectors::All(15));
    half.last_words = hashed.last_words;
  }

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
      half.equal_words[i] = Avx512Match::EqualWords(bucket, keys[i]);
      if constexpr (Bucket::Shape::kHasTail) half.tails[i] = bucket.tails();
      std::atomic_signal_fence(std::memory_order_seq_cst);
      half.states_after[i] = SharedMemory::Load(bucket.state);
    }
  }

  // Returns the keys that go on.
  template <typename Bucket>
  [[ROOST_AVX512]] static uint32_t Resolve(const Half& half, size_t count, size_t first,
                                           Value* values, Probes& probes) {
    const __mmask16 used = (1U << count) - 1;
    __m512i columns[4];  // The states, and then each slot's values.
    vectors::LoadColumns<4>(half.heads, count, columns);
    const __m512i equal = _mm512_maskz_load_epi32(used, half.equal_words);
    __m512i found = _mm512_setzero_si512();
#pragma GCC unroll 3
    for (int slot = 0; slot < Bucket::kSlots; ++slot) {
      const __m512i whole = _mm512_set1_epi32(static_cast<int>(Avx512Match::WordsOf<Bucket>(slot)));
      __mmask16 hits = _mm512_test_epi32_mask(columns[0], _mm512_set1_epi32(1 << slot));
      hits = _mm512_mask_cmpeq_epi32_mask(hits, _mm512_and_si512(equal, whole), whole);
      if constexpr (Bucket::Shape::kHasTail) {
        const __m512i tail = _mm512_srli_epi32(_mm512_maskz_load_epi32(used, half.tails), 8 * slot);
        hits = _mm512_mask_testn_epi32_mask(hits, _mm512_xor_si512(tail, half.last_words),
                                            _mm512_set1_epi32(0xff));
      }
      found = _mm512_mask_mov_epi32(found, hits, columns[1 + slot]);
    }
    _mm512_mask_storeu_epi32(values + first, used, found);
    _mm512_store_si512(&probes.states[first], columns[0]);
    probes.stale |= uint32_t{_mm512_cmpneq_epi32_mask(
                        columns[0], _mm512_maskz_load_epi32(used, half.states_after))}
                    << first;
    return uint32_t{_mm512_mask_test_epi32_mask(_mm512_testn_epi32_mask(found, found), columns[0],
                                                half.filter_bits)}
           << first;
  }
};

}  // namespace roost::cuckoo
