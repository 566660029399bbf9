// What the readers and the writer of a two-bucket table share.
#pragma once

#include <cstdint>
#include <optional>

#include "lib/base/pages.h"
#include "lib/base/random.h"
#include "lib/cuckoo/bucket.h"
#include "lib/cuckoo/tags.h"

namespace roost::cuckoo {

// The stash is a few more buckets behind the last, which no hash names.
inline constexpr uint32_t kStashBuckets = 4;

// Not within std::optional, which GCC passes through memory in a way that stalls the writer.
struct Position {
  explicit operator bool() const { return slot >= 0; }

  uint32_t bucket;
  int slot;
};
inline constexpr Position kNowhere = {0, -1};

// Past this size the tags leave the cache too, and cost a hit more than they save it.
inline constexpr size_t kMostTaggedBytes = size_t{128} << 20;

template <typename Bucket>
constexpr size_t TagWordsFor(size_t buckets) {
  return buckets * sizeof(Bucket) <= kMostTaggedBytes ? buckets : 0;
}

template <typename B, typename H>
struct Storage {
  using Bucket = B;
  using Key = typename B::Key;
  using Tags = TagWord<B::kSlots>;

  Storage(uint32_t count, bool tagged, uint64_t seed, std::optional<uint64_t> digest_seed)
      : buckets(size_t{count} + kStashBuckets),
        tags(tagged ? TagWordsFor<B>(count) : 0),
        bucket_count(count),
        spread(digest_seed ? Mix(seed) | 1 : 1),
        digest(digest_seed.value_or(seed)) {}

  uint64_t hash(const Key& key) const { return digest(key) * spread; }
  uint32_t First(uint64_t hashed) const { return Reduce(hashed, bucket_count); }
  uint32_t Second(uint64_t hashed) const { return Reduce(hashed >> 32, bucket_count); }

  // For the writer, who learns this from the tags if there are any.
  bool IsFull(uint32_t bucket) const {
    return tags.size() != 0 ? !Tags::HasFreeSlot(tags[bucket]) : buckets[bucket].free_slots() == 0;
  }
  uint32_t Preferred(uint64_t hashed) const {  // The first, where a lookup needs no other.
    return IsFull(First(hashed)) ? Second(hashed) : First(hashed);
  }
  void PrefetchForIsFull(uint32_t bucket) const {
    Prefetch(tags.size() != 0 ? &tags[bucket] : &buckets[bucket].state);
  }

  PageArray<Bucket> buckets;
  PageArray<uint32_t> tags;  // Empty, or a word for each bucket but the stash's.
  uint32_t bucket_count;

  // Entries in the stash.
  uint32_t stashed = 0;

  // Advances on the rare changes that a bucket's state cannot show a reader: a version passing half
  // of its range, and an entry leaving the stash for a bucket.
  uint32_t epoch = 0;

  // Advances before a tag is cleared because its entry has moved, and after any is cleared.
  alignas(kCacheLine) uint64_t departures = 0;

  alignas(kCacheLine) uint64_t spread;
  H digest;
};

}  // namespace roost::cuckoo
