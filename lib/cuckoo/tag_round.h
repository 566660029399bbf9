// A burst's lookup by tags: read the tags of each key's two buckets, and then the one slot that
// they name.
#pragma once

#include <bit>
#include <cstdint>
#include <span>

#include "lib/base/bits.h"
#include "lib/base/fetch_queue.h"
#include "lib/cuckoo/match.h"
#include "lib/cuckoo/search.h"

namespace roost::cuckoo {

// A key at a time. tag_round_avx2.h has the twin that takes eight.
template <typename Match, typename Memory>
struct TagRound {
  template <typename S>
  static void ReadTags(const S& table, size_t count, Search& search) {
    const auto* const buckets = table.buckets.data();
    const uint32_t* const words = table.tags.data();
    uint32_t tagged = 0;
    for (size_t i = 0; i < count; ++i) {
      const uint64_t first = Memory::Load(words[search.firsts[i]]);
      const uint64_t second = Memory::Load(words[search.seconds[i]]);
      const uint64_t found = S::Tags::Find(second << 32 | first, S::Tags::TagOf(search.lows[i]));
      const uint32_t bit = std::countr_zero(found);
      const uint32_t bucket = bit < 32 ? search.firsts[i] : search.seconds[i];
      search.offsets[i] = bucket * sizeof(*buckets);
      search.slots[i] = bit % 32 / S::Tags::kBits;
      tagged |= static_cast<uint32_t>(found != 0) << i;
    }
    search.onward = tagged;
  }

  // Fetches the slot of each key that has a tag: at once, or through the queue if there is one.
  template <typename S>
  static void FetchSlots(const S& table, const Search& search, FetchQueue* queue) {
    using Shape = typename S::Bucket::Shape;
    const auto* const buckets = reinterpret_cast<const char*>(table.buckets.data());
    const auto fetch = [&](const auto& within) {
      const auto line_of = [&search, buckets, within](size_t i) {
        return buckets + search.offsets[i] + within(search.slots[i]);
      };
      if (queue != nullptr) return queue->Add(search.onward, line_of);
      for (const size_t i : Bits(search.onward)) Memory::Prefetch(line_of(i));
    };
    // Every first line before any second, so that more pages are translated at once.
    fetch([](size_t slot) { return Shape::kIsTight ? Shape::KeyAt(slot) : 0; });
    if constexpr (Shape::kBytes > kCacheLine)
      fetch([](size_t slot) { return Shape::kIsTight ? Shape::ValueAt(slot) : kCacheLine; });
  }

  // Returns a bit for each key that is not in the slot with its tag.
  template <typename S>
  static uint32_t ReadSlots(const S& table, std::span<const typename S::Key> keys,
                            const Search& search, Value* values) {
    const auto* const buckets = table.buckets.data();
    uint32_t unsure = 0;
    const auto read = [&](size_t i) {
      const auto& bucket = BucketAt(buckets, search.offsets[i]);
      const uint32_t slot = search.slots[i];
      values[i] = Memory::Load(bucket.value(slot));
      if (!Match::Holds(bucket, slot, keys[i])) [[unlikely]]
        unsure |= 1U << i;
    };
    if (search.onward == kWholeBurst) {
#pragma GCC unroll 4
      for (size_t i = 0; i < kBurst; ++i) read(i);
    } else {
      std::fill_n(values, keys.size(), kAbsent);
      for (const size_t i : Bits(search.onward)) read(i);
    }
    return unsure;
  }

 private:
  template <typename Bucket>
  static const Bucket& BucketAt(const Bucket* buckets, uint32_t offset) {
    return *reinterpret_cast<const Bucket*>(reinterpret_cast<const char*>(buckets) + offset);
  }
};

}  // namespace roost::cuckoo
