// The first round of a lookup without tags: read each key's first bucket, and fetch its second if
// the key may lie there.
#pragma once

#include <bit>
#include <cstdint>
#include <span>

#include "lib/base/isa.h"
#include "lib/cuckoo/match.h"
#include "lib/cuckoo/search.h"

namespace roost::cuckoo {

template <typename Memory, typename Bucket>
inline void PrefetchSeconds(const Bucket* buckets, const Search& search, uint32_t keys) {
  for (; keys != 0; keys &= keys - 1)
    PrefetchBucket<Memory>(buckets[search.seconds[std::countr_zero(keys)]]);
}

// Free of branches, since which bucket holds a key cannot be predicted.
template <typename Match, typename Memory, typename Bucket>
inline Value Probe(const Bucket& bucket, uint32_t seen, const typename Bucket::Key& key) {
  const uint32_t slots = Match::Slots(bucket, key) & seen;
  const Value value =
      Memory::Load(bucket.value(std::countr_zero(slots | 1U << (Bucket::kSlots - 1))));
  return value & -static_cast<uint32_t>(slots != 0);
}

// A key at a time. first_round_avx512.h has the twin that takes sixteen.
template <typename Match, typename Memory>
struct FirstRound {
  template <typename S>
  static void Run(const S& table, std::span<const typename S::Key> keys, Value* values,
                  Search& search) {
    const auto* const buckets = table.buckets.data();
    uint32_t onward = 0;
    uint32_t stale = 0;
    for (size_t i = 0; i < keys.size(); ++i) {
      const auto& first = buckets[search.firsts[i]];
      const uint32_t seen = Memory::Load(first.state);
      const Value value = Probe<Match, Memory>(first, seen, keys[i]);
      if (!Memory::Unchanged(first.state, seen)) [[unlikely]]
        stale |= 1U << i;
      values[i] = value;
      search.states[i] = seen;
      onward |= (static_cast<uint32_t>(value == kAbsent) &
                 static_cast<uint32_t>((seen & state::FilterBit(search.lows[i])) != 0))
                << i;
    }
    PrefetchSeconds<Memory>(buckets, search, onward);
    search.onward = onward;
    search.stale = stale;
  }
};

}  // namespace roost::cuckoo
