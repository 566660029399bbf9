// Simple tabulation: the XOR of one random table entry for each character of the key.
//
// A character is four bits. Two are looked up at once, in tables of their combinations.
#pragma once

#include <array>
#include <cstdint>

#include "lib/base/random.h"

namespace roost::placement {

template <typename Key>
class Tabulation {
 public:
  // Multiplies each half of the XOR. A bucket is chosen by a few leading bits, and without this a
  // product of characters whose entries cancel there would pair off all its keys.
  static constexpr uint32_t kMixer = 0x9e3779b1;

  // The two halves of each entry.
  struct alignas(64) CharacterTable {
    std::array<uint32_t, 16> low;
    std::array<uint32_t, 16> high;
  };

  explicit Tabulation(uint64_t seed) {
    Random random(seed);
    for (CharacterTable& table : characters_) {
      for (size_t i = 0; i < table.low.size(); ++i) {
        const uint64_t entry = random();
        table.low[i] = entry;
        table.high[i] = entry >> 32;
      }
    }
    for (size_t i = 0; i < Key::kBytes; ++i) {
      for (size_t byte = 0; byte < 256; ++byte)
        bytes_[i][byte] = Entry(2 * i, byte % 16) ^ Entry(2 * i + 1, byte / 16);
    }
  }

  uint64_t operator()(const Key& key) const {
    const auto* bytes = reinterpret_cast<const uint8_t*>(&key);
    uint64_t hash = 0;
#pragma GCC unroll 40
    for (size_t i = 0; i < Key::kBytes; ++i) hash ^= bytes_[i][bytes[i]];
    return uint64_t{static_cast<uint32_t>(hash >> 32) * kMixer} << 32 |
           static_cast<uint32_t>(hash) * kMixer;
  }

 private:
  uint64_t Entry(size_t position, size_t value) const {
    return uint64_t{characters_[position].high[value]} << 32 | characters_[position].low[value];
  }

  std::array<CharacterTable, 2 * Key::kBytes> characters_{};
  std::array<std::array<uint64_t, 256>, Key::kBytes> bytes_;
};

}  // namespace roost::placement
