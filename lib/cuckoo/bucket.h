// A bucket of the two-bucket table: keys, values and one word of state, in one cache line or one
// aligned pair of lines.
#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <type_traits>

#include "lib/base/pages.h"

namespace roost::cuckoo {

using Value = uint32_t;

// What a lookup gives for a missing key. It cannot be stored.
inline constexpr Value kAbsent = 0;

// A key is whole words without holes. Its first kBytes bytes count, and the rest are always zero.
template <typename K>
concept TableKey =
    std::has_unique_object_representations_v<K> && sizeof(K) % 4 == 0 && K::kBytes <= sizeof(K);

// Every access to a word that the writer and readers share goes through here, so that tests can
// count the accesses, schedule them, or take a safeguard out.
struct SharedMemory {
  // Pairs with Store: a reader that sees a word sees all that the writer stored before it.
  template <typename Word>
  static Word Load(const Word& word) {
    return __atomic_load_n(&word, __ATOMIC_ACQUIRE);
  }
  template <typename Word>
  static void Store(Word& word, Word value) {
    __atomic_store_n(&word, value, __ATOMIC_RELEASE);
  }

  template <typename Word>
  static bool Unchanged(const Word& word, Word seen) {
    // Keeps the compiler from moving a vector load below. x86 itself does not reorder loads.
    std::atomic_signal_fence(std::memory_order_seq_cst);
    return Load(word) == seen;
  }

  static void Prefetch(const void* line) { roost::Prefetch(line); }
};

// The fields of a bucket's state word. One store changes them all, so no state means "being
// written", and a reader has nothing to wait for.
namespace state {

// A bit for each slot that holds an entry. The writer fills only slots whose bit is clear.
inline constexpr uint32_t kValid = 0xf;

// Entries that have this as their first bucket and lie elsewhere: their number, which sticks at its
// maximum, and a filter of 16 bits in which each sets one. The filter clears with the number.
inline constexpr uint32_t kOneGuest = 1 << 4;
inline constexpr uint32_t kGuests = 0xf << 4;
inline constexpr uint32_t kFilter = 0xffff << 8;

// Counts the stores to this word, and wraps.
inline constexpr uint32_t kOneVersion = 1 << 24;
inline constexpr uint32_t kVersion = 0xffU << 24;

constexpr uint32_t FilterBit(uint64_t hash) { return uint32_t{1} << (8 + (hash & 15)); }

constexpr uint32_t WithGuest(uint32_t word, uint64_t hash) {
  return (word | FilterBit(hash)) + ((word & kGuests) == kGuests ? 0 : kOneGuest);
}

constexpr uint32_t WithoutGuest(uint32_t word) {
  if ((word & kGuests) == kGuests) return word;
  word -= kOneGuest;
  return (word & kGuests) == 0 ? word & ~kFilter : word;
}

}  // namespace state

// Where a bucket's parts lie, in bytes. The state comes first, then the values, then the keys.
template <TableKey K, int Slots>
struct BucketShape {
  // Except for three IPv6 flows of 37 bytes, which only just fit two lines. There the first slot
  // lies in one line and the second in the other, so that only the last to be filled costs both.
  static constexpr bool kIsTight = Slots == 3 && K::kBytes == 37;
  static constexpr uint8_t kTightValues[] = {4, 120, 124};
  static constexpr uint8_t kTightKeys[] = {8, 82, 45};

  static constexpr size_t kKeyBytes = kIsTight ? K::kBytes : sizeof(K);
  static constexpr size_t kBytes = std::max(kCacheLine, std::bit_ceil(4 + Slots * (4 + kKeyBytes)));
  static_assert(Slots >= 1 && Slots <= 4 && kBytes <= 2 * kCacheLine);

  static constexpr size_t ValueAt(size_t slot) {
    return kIsTight ? kTightValues[slot] : 4 + 4 * slot;
  }
  static constexpr size_t KeyAt(size_t slot) {
    return kIsTight ? kTightKeys[slot] : 4 + 4 * Slots + kKeyBytes * slot;
  }
};

template <TableKey K, int Slots>
struct alignas(BucketShape<K, Slots>::kBytes) Bucket {
  using Key = K;
  using Shape = BucketShape<K, Slots>;
  static constexpr int kSlots = Slots;
  static constexpr uint32_t kAllSlots = (1U << Slots) - 1;

  uint32_t state;
  uint32_t rest[Shape::kBytes / 4 - 1];

  const uint8_t* key_bytes(size_t slot) const {
    return reinterpret_cast<const uint8_t*>(this) + Shape::KeyAt(slot);
  }
  const Value& value(size_t slot) const { return rest[Shape::ValueAt(slot) / 4 - 1]; }

  template <typename Memory>
  bool Holds(size_t slot, const Key& key) const {
    uint32_t difference = 0;
    ForEachWord(slot, key, [&](size_t i, uint32_t word, uint32_t mask) {
      difference |= (Memory::Load(rest[i]) ^ word) & mask;
    });
    return difference == 0;
  }

  // The rest is for the writer.

  Value& value(size_t slot) { return rest[Shape::ValueAt(slot) / 4 - 1]; }
  uint32_t free_slots() const { return ~state & kAllSlots; }

  Key KeyAt(size_t slot) const {
    std::array<uint64_t, (sizeof(Key) + 7) / 8> words = {};
    std::memcpy(words.data(), key_bytes(slot), Shape::kKeyBytes / 8 * 8);
    // In one store, since a load that spans two would wait for both to reach the cache.
    if constexpr (constexpr size_t kOdd = Shape::kKeyBytes % 8; kOdd != 0) {
      std::memcpy(&words.back(), key_bytes(slot) + Shape::kKeyBytes - 8, 8);
      words.back() >>= 8 * (8 - kOdd);
    }
    Key key;
    std::memcpy(static_cast<void*>(&key), words.data(), sizeof(key));
    return key;
  }

  template <typename Memory>
  void Fill(size_t slot, const Key& key, Value filling) {
    ForEachWord(slot, key, [&](size_t i, uint32_t word, uint32_t mask) {
      Memory::Store(rest[i], mask == UINT32_MAX ? word : (rest[i] & ~mask) | (word & mask));
    });
    Memory::Store(value(slot), filling);
  }

 private:
  // Calls visit(i, word, mask) for each word of `rest` in which the slot's key lies, with what this
  // key would put there and the bits that are the slot's.
  template <typename Visit>
  static void ForEachWord(size_t slot, const Key& key, const Visit& visit) {
    const auto* const bytes = reinterpret_cast<const uint8_t*>(&key);
    const auto word_at = [&](size_t at) {
      uint32_t word = 0;
      std::memcpy(&word, bytes + at, sizeof(word));
      return word;
    };
    constexpr size_t kLast = sizeof(Key) / 4 - 1;
    const size_t first = Shape::KeyAt(slot) / 4 - 1;
    const size_t shift = Shape::kIsTight ? Shape::KeyAt(slot) % 4 : 0;
    visit(first, word_at(0) << 8 * shift, UINT32_MAX << 8 * shift);
#pragma GCC unroll 16
    for (size_t i = 1; i <= kLast; ++i) {
      const bool is_shared = Shape::kIsTight && i == kLast;
      visit(first + i, word_at(4 * i - shift),
            is_shared ? UINT32_MAX >> 8 * (3 - shift) : UINT32_MAX);
    }
  }
};

template <typename Memory, typename Bucket>
inline void PrefetchBucket(const Bucket& bucket) {
  Memory::Prefetch(&bucket);
  if constexpr (sizeof(Bucket) > kCacheLine)
    Memory::Prefetch(reinterpret_cast<const char*>(&bucket) + kCacheLine);
}

}  // namespace roost::cuckoo
