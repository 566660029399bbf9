// Tabulation for sixteen keys at a time, a lane each.
#pragma once

#include <atomic>
#include <type_traits>

#include "lib/base/vectors.h"
#include "lib/cuckoo/match.h"
#include "lib/cuckoo/tabulation.h"

namespace roost::cuckoo {

// The tables whose rounds work across keys: the two shapes of flow table.
template <typename S>
concept HasVectorRounds = (QuarterKeys<typename S::Bucket> || NineWordKeys<typename S::Bucket>) &&
                          std::is_same_v<decltype(S::hash), Tabulation<typename S::Key>>;

inline constexpr size_t kLanes = 16;

struct HashedLanes {
  __m512i low;  // Half of the hash.
  __m512i firsts;
  __m512i seconds;
  __m512i last_words;  // Of the keys.
};

// Unused lanes hash the zero key.
template <typename S>
[[ROOST_AVX512]] inline HashedLanes HashLanes(const S& table, const typename S::Key* keys,
                                              size_t count) {
  using Key = typename S::Key;
  constexpr size_t kWords = sizeof(Key) / 4;
  // Keeps the compiler from copying all the tables to the stack, to save loading them twice.
  std::atomic_signal_fence(std::memory_order_seq_cst);
  __m512i words[kWords];
  vectors::LoadColumns<kWords>(keys, count, words);
  __m512i low = _mm512_setzero_si512();
  __m512i high = low;
#pragma GCC unroll 40
  for (size_t byte = 0; byte < Key::kBytes; ++byte) {
    // A permute reads only the low four bits of each index.
    const __m512i even = _mm512_srli_epi32(words[byte / 4], 8 * (byte % 4));
    const __m512i odd = _mm512_srli_epi32(words[byte / 4], 8 * (byte % 4) + 4);
    const auto& for_even = table.hash.character(2 * byte);
    const auto& for_odd = table.hash.character(2 * byte + 1);
    low = vectors::Xor(low, vectors::LookUp(for_even.low, even), vectors::LookUp(for_odd.low, odd));
    high = vectors::Xor(high, vectors::LookUp(for_even.high, even),
                        vectors::LookUp(for_odd.high, odd));
  }
  const __m512i mixer = vectors::All(Tabulation<Key>::kMixer);
  low = _mm512_mullo_epi32(low, mixer);
  high = _mm512_mullo_epi32(high, mixer);
  return {low, vectors::Reduce(low, table.bucket_count), vectors::Reduce(high, table.bucket_count),
          words[kWords - 1]};
}

}  // namespace roost::cuckoo
