// A burst's lookup by tags: hash every key, read the tags of its two buckets, and then the one slot
// that they name. Returns a bit for each key that is not in the slot with its tag.
#pragma once

#include <bit>
#include <cstdint>
#include <span>

#include "lib/base/isa.h"
#include "lib/cuckoo/match.h"
#include "lib/cuckoo/storage.h"

namespace roost::cuckoo {

// A key at a time. tag_round_avx512.h has the twin that takes sixteen.
template <typename Match, typename Memory>
struct TagRound {
  template <typename S>
  static uint32_t Run(const S& table, std::span<const typename S::Key> keys, Value* values) {
    const auto* const buckets = table.buckets.data();
    const uint32_t* const words = table.tags.data();
    const uint32_t count = table.bucket_count;
    uint32_t choices[kBurst][2];
    uint32_t tags[kBurst];
    for (size_t i = 0; i < keys.size(); ++i) {
      const uint64_t hash = table.hash(keys[i]);
      Memory::Prefetch(&words[choices[i][0] = Reduce(hash, count)]);
      Memory::Prefetch(&words[choices[i][1] = Reduce(hash >> 32, count)]);
      tags[i] = S::Tags::TagOf(hash);
    }

    Position positions[kBurst];
    uint32_t tagged = 0;
    for (size_t i = 0; i < keys.size(); ++i) {
      const uint64_t first = Memory::Load(words[choices[i][0]]);
      const uint64_t second = Memory::Load(words[choices[i][1]]);
      const uint64_t found = S::Tags::Find(second << 32 | first, tags[i]);
      const uint32_t bit = std::countr_zero(found);
      // With no tag, a bucket that is in cache spares a branch.
      positions[i] = {choices[i][bit / 32 % 2] & (bit / 64 - 1),
                      static_cast<int>(bit % 32 / S::Tags::kBits)};
      PrefetchBucket<Memory>(buckets[positions[i].bucket]);
      tagged |= static_cast<uint32_t>(found != 0) << i;
      values[i] = kAbsent;
    }

    uint32_t unsure = 0;
    for (; tagged != 0; tagged &= tagged - 1) {
      const int i = std::countr_zero(tagged);
      const auto& bucket = buckets[positions[i].bucket];
      values[i] = Memory::Load(bucket.values[positions[i].slot]);
      if (!Match::Holds(bucket, positions[i].slot, keys[i])) [[unlikely]]
        unsure |= 1U << i;
    }
    return unsure;
  }
};

}  // namespace roost::cuckoo
