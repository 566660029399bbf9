// Searches eight buckets of an index at a time, each for its own tag.
#pragma once

#include <cstdint>

#include "lib/base/vectors_avx2.h"

namespace roost::cuckoo {

// Writes a number that lies under each tag in bucket_of(i), or zero. Returns a bit for each that
// has none. A slot with the tag taken out is the number alone, and so less than any other slot.
template <typename BucketOf>
[[ROOST_AVX2]] inline uint32_t GuessEight(const BucketOf& bucket_of, const uint64_t* hashes,
                                          uint32_t tag_mask, uint32_t* numbers) {
  using avx2::Eight;
  uint32_t tags[8];
  avx2::Store(tags, avx2::Max(avx2::LoadEveryOther<1>(hashes) & tag_mask, Eight{} - tag_mask));
  KeepInMemory(tags);
  Eight slots[8];
#pragma GCC unroll 8
  for (size_t i = 0; i < 8; ++i) slots[i] = avx2::Load(bucket_of(i)) ^ tags[i];
  const Eight least = avx2::LeastOfEach(slots);
  const Eight found = (least & tag_mask) == 0;
  avx2::Store(numbers, least & found);
  return avx2::Signs(found) ^ 0xff;
}

}  // namespace roost::cuckoo
