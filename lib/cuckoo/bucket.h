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

template <TableKey K, int Slots>
struct BucketShape {
  // A long key's odd last byte shares one word with those of the other slots. This is what lets
  // three IPv6 flows of 37 bytes fit two lines.
  static constexpr bool kHasTail = K::kBytes > 16 && K::kBytes % 4 == 1;
  static constexpr int kKeyWords = kHasTail ? K::kBytes / 4 : sizeof(K) / 4;
  static constexpr int kWords = Slots * kKeyWords + (kHasTail ? 1 : 0);
  static constexpr size_t kBytes = std::max(kCacheLine, std::bit_ceil(4UL * (1 + Slots + kWords)));
  static_assert(Slots >= 1 && Slots <= 4 && kBytes <= 2 * kCacheLine);
};

template <TableKey K, int Slots>
struct alignas(BucketShape<K, Slots>::kBytes) Bucket {
  using Key = K;
  using Shape = BucketShape<K, Slots>;
  using KeyWords = std::array<uint32_t, sizeof(K) / 4>;
  static constexpr int kSlots = Slots;
  static constexpr int kKeyWords = Shape::kKeyWords;
  static constexpr uint32_t kAllSlots = (1U << Slots) - 1;

  uint32_t state;
  Value values[Slots];
  uint32_t keys[Shape::kWords];

  const uint32_t& tails() const { return keys[Shape::kWords - 1]; }

  // The rest is for the writer.

  uint32_t free_slots() const { return ~state & kAllSlots; }

  Key KeyAt(int slot) const {
    KeyWords words{};
    std::memcpy(words.data(), &keys[slot * kKeyWords], kKeyWords * sizeof(uint32_t));
    if constexpr (Shape::kHasTail) words[kKeyWords] = (tails() >> (8 * slot)) & 0xff;
    return std::bit_cast<Key>(words);
  }

  template <typename Memory>
  void Fill(int slot, const Key& key, Value value) {
    const auto words = std::bit_cast<KeyWords>(key);
    for (int i = 0; i < kKeyWords; ++i) Memory::Store(keys[slot * kKeyWords + i], words[i]);
    if constexpr (Shape::kHasTail) {
      Memory::Store(keys[Shape::kWords - 1],
                    (tails() & ~(0xffU << (8 * slot))) | words[kKeyWords] << (8 * slot));
    }
    Memory::Store(values[slot], value);
  }
};

template <typename Memory, typename Bucket>
inline void PrefetchBucket(const Bucket& bucket) {
  Memory::Prefetch(&bucket);
  if constexpr (sizeof(Bucket) > kCacheLine)
    Memory::Prefetch(reinterpret_cast<const char*>(&bucket) + kCacheLine);
}

}  // namespace roost::cuckoo
