// What the readers and the writer of a two-bucket table share.
#pragma once

#include <cstdint>

#include "lib/base/pages.h"
#include "lib/base/random.h"
#include "lib/cuckoo/bucket.h"

namespace roost::cuckoo {

// The stash is a few more buckets behind the last, which no hash names.
inline constexpr uint32_t kStashBuckets = 4;

struct Position {
  uint32_t bucket;
  int slot;
};

template <typename B, typename H>
struct Storage {
  using Bucket = B;
  using Key = typename B::Key;

  Storage(uint32_t count, const H& function)
      : buckets(size_t{count} + kStashBuckets), bucket_count(count), hash(function) {}

  uint32_t First(uint64_t hashed) const { return Reduce(hashed, bucket_count); }
  uint32_t Second(uint64_t hashed) const { return Reduce(hashed >> 32, bucket_count); }

  PageArray<Bucket> buckets;
  uint32_t bucket_count;

  // Entries in the stash.
  uint32_t stashed = 0;

  // Advances on the rare changes that a bucket's state cannot show a reader: a version passing half
  // of its range, and an entry leaving the stash for a bucket.
  uint32_t epoch = 0;

  H hash;
};

}  // namespace roost::cuckoo
