// Reads the tags of eight keys at a time.
#pragma once

#include <bit>

#include "lib/base/vectors_avx2.h"
#include "lib/cuckoo/tag_round.h"

namespace roost::cuckoo {

struct TagRoundAvx2 : TagRound<Avx2Match, SharedMemory> {
  template <typename S>
  [[ROOST_AVX2]] static void ReadTags(const S& table, size_t count, Search& search) {
    using avx2::Eight;
    using Tags = typename S::Tags;
    uint32_t tagged = 0;
    for (size_t i = count; i % 8 != 0; ++i)
      search.firsts[i] = search.seconds[i] = search.lows[i] = 0;
    for (size_t i = 0; i < count; i += 8) {
      const Eight tags = avx2::Max(avx2::Load(&search.lows[i]) & Tags::kMask, Eight{} + 1);
      const Eight first = avx2::Gather(table.tags.data(), &search.firsts[i]);
      const Eight second = avx2::Gather(table.tags.data(), &search.seconds[i]);
      Eight in_first = {};
      Eight in_either = {};
      Eight first_slots = {};
      Eight second_slots = {};
#pragma GCC unroll 4
      for (uint32_t slot = 0; slot < S::Bucket::kSlots; ++slot) {
        const Eight here = (first >> Tags::kBits * slot & Tags::kMask) == tags;
        const Eight there = (second >> Tags::kBits * slot & Tags::kMask) == tags;
        in_first |= here;
        in_either |= here | there;
        first_slots = avx2::Max(first_slots, here & slot);
        second_slots = avx2::Max(second_slots, there & slot);
      }
      const Eight buckets =
          avx2::Select(in_first, avx2::Load(&search.firsts[i]), avx2::Load(&search.seconds[i]));
      avx2::Store(&search.offsets[i], buckets << std::countr_zero(sizeof(typename S::Bucket)));
      avx2::Store(&search.slots[i], avx2::Select(in_first, first_slots, second_slots));
      tagged |= avx2::Signs(in_either) << i;
    }
    search.onward = tagged & FirstBits(count);
  }
};

}  // namespace roost::cuckoo
