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
      : buckets(size_t{count} + kStashBuckets),
        bucket_count(count),
        fetches_both(buckets.bytes() <= kMostToFetchBoth),
        hash(function) {}

  uint32_t First(uint64_t hashed) const { return Reduce(hashed, bucket_count); }
  uint32_t Second(uint64_t hashed) const { return Reduce(hashed >> 32, bucket_count); }

  PageArray<Bucket> buckets;
  uint32_t bucket_count;

  // Waiting for a second round costs more than fetching a bucket in vain, until the table is so
  // large that every fetch also walks the page tables.
  static constexpr size_t kMostToFetchBoth = size_t{128} << 20;
  bool fetches_both;

  // Entries in the stash.
  uint32_t stashed = 0;

  // Advances on the rare changes that a bucket's state cannot show a reader: a version passing half
  // of its range, and an entry leaving the stash for a bucket.
  uint32_t epoch = 0;

  H hash;
};

}  // namespace roost::cuckoo
