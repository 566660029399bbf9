// Simple tabulation: the XOR of one random table entry for each byte of the key.
//
// Senders choose the keys, so the hash must be one that a secret seed really changes. CRC is
// linear: keys that collide under one seed collide under all.
#pragma once

#include <array>
#include <cstdint>
#include <cstring>

#include "lib/base/random.h"

namespace roost::cuckoo {

// A key that declares kShortBytes is usually zero from that byte on.
template <typename Key>
concept OftenShort = requires { Key::kShortBytes; };

template <typename Key>
class Tabulation {
 public:
  // Zero bytes map to zero, so that they can be skipped, and one random constant makes up for it.
  // That draws from the same distribution as tables that are random throughout.
  explicit Tabulation(uint64_t seed) {
    Random random(seed);
    constant_ = random();
    for (auto& table : tables_) {
      for (uint64_t& entry : table) entry = random();
      table[0] = 0;
    }
  }

  uint64_t operator()(const Key& key) const {
    const auto* bytes = reinterpret_cast<const uint8_t*>(&key);
    if constexpr (OftenShort<Key>) {
      static constexpr std::array<uint8_t, Key::kBytes - Key::kShortBytes> kZeros{};
      uint64_t hash = constant_ ^ Fold<0, Key::kShortBytes>(bytes);
      if (std::memcmp(bytes + Key::kShortBytes, kZeros.data(), kZeros.size()) != 0) {
        hash ^= Fold<Key::kShortBytes, Key::kBytes>(bytes);
      }
      return hash;
    } else {
      return constant_ ^ Fold<0, Key::kBytes>(bytes);
    }
  }

 private:
  template <size_t Begin, size_t End>
  uint64_t Fold(const uint8_t* bytes) const {
    uint64_t hash = 0;
#pragma GCC unroll 40
    for (size_t i = Begin; i < End; ++i) hash ^= tables_[i][bytes[i]];
    return hash;
  }

  uint64_t constant_;
  std::array<std::array<uint64_t, 256>, Key::kBytes> tables_;
};

}  // namespace roost::cuckoo
