// The tables' hash: a secretly keyed sum of products of the key's words, and one more product to
// mix it.
//
// Senders choose the keys, so the hash must be one that a secret seed really changes. CRC is
// linear: keys that collide under one seed collide under all. The sum is NH, the hash of UMAC,
// under which two keys collide for one seed in 2^64. It takes a multiplication for each sixteen
// bytes, and unlike tabulation no room in the cache.
#pragma once

#include <array>
#include <cstdint>
#include <cstring>

#include "lib/base/random.h"

namespace roost::cuckoo {

template <typename Key>
class ProductHash {
 public:
  explicit ProductHash(uint64_t seed) {
    Random random(seed);
    for (uint64_t& secret : secrets_) secret = random();
  }

  uint64_t operator()(const Key& key) const {
    Wide sum = 0;
#pragma GCC unroll 4
    for (size_t i = 0; i < kWords; i += 2)
      sum += Wide{WordOf(key, i) + secrets_[i]} * (WordOf(key, i + 1) + secrets_[i + 1]);
    const Wide mixed = Wide{static_cast<uint64_t>(sum) ^ secrets_[kWords]} *
                       (static_cast<uint64_t>(sum >> 64) ^ secrets_[kWords + 1]);
    return static_cast<uint64_t>(mixed) ^ static_cast<uint64_t>(mixed >> 64);
  }

 private:
  using Wide = unsigned __int128;

  static constexpr size_t kWords = (sizeof(Key) + 15) / 16 * 2;

  // Zero beyond the key.
  static uint64_t WordOf(const Key& key, size_t i) {
    uint64_t word = 0;
    if (8 * i < sizeof(key)) {
      std::memcpy(&word, reinterpret_cast<const char*>(&key) + 8 * i,
                  8 * i + 8 <= sizeof(key) ? 8 : 4);
    }
    return word;
  }

  std::array<uint64_t, kWords + 2> secrets_;
};

}  // namespace roost::cuckoo
