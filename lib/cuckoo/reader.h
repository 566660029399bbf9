// The readers' side of the two-bucket table.
//
// A reader takes a bucket's state, reads its slots, and checks that the state is unchanged. The
// writer overwrites a slot only after a state that marks it free, so what passes the check is
// whole. A moving entry is published in its new bucket before it leaves the old one. That leaves
// one way to miss it: it moves from the second bucket to the first between the two reads. So a miss
// in the second bucket also checks the first bucket's state again.
//
// A failed check means that a write has completed, and the reader tries that key again.
#pragma once

#include <bit>
#include <cstdint>
#include <span>

#include "lib/base/isa.h"
#include "lib/cuckoo/first_round_avx512.h"
#include "lib/cuckoo/storage.h"

namespace roost::cuckoo {

template <typename S, typename Memory>
class Reader {
 public:
  using Key = typename S::Key;

  static void Lookup(const S& table, Isa isa, std::span<const Key> keys, Value* values) {
    uint32_t stale = 0;
    if (isa == Isa::kAvx512 && keys.size() >= kFewestForVectors) {
      stale = AttemptAvx512(table, keys, values);
    } else if (isa != Isa::kPortable) {
      stale = AttemptAvx2(table, keys, values);
    } else {
      stale = AttemptPortable(table, keys, values);
    }
    while (stale != 0) [[unlikely]] {
      const int i = std::countr_zero(stale);
      if (AttemptPortable(table, keys.subspan(i, 1), values + i) == 0) stale &= stale - 1;
    }
  }

 private:
  using Bucket = typename S::Bucket;

  static constexpr size_t kFewestForVectors = 4;

  [[ROOST_AVX512, gnu::flatten]] static uint32_t AttemptAvx512(const S& table,
                                                               std::span<const Key> keys,
                                                               Value* values) {
    return Attempt<
        std::conditional_t<HasVectorRound<S>, FirstRoundAvx512, FirstRound<Avx512Match, Memory>>>(
        table, keys, values);
  }
  [[ROOST_AVX2, gnu::flatten]] static uint32_t AttemptAvx2(const S& table,
                                                           std::span<const Key> keys,
                                                           Value* values) {
    return Attempt<FirstRound<Avx2Match, Memory>>(table, keys, values);
  }
  [[gnu::noinline]] static uint32_t AttemptPortable(const S& table, std::span<const Key> keys,
                                                    Value* values) {
    return Attempt<FirstRound<PortableMatch<Memory>, Memory>>(table, keys, values);
  }

  // Returns a bit for each key whose answer a write has made stale.
  template <typename Round>
  static uint32_t Attempt(const S& table, std::span<const Key> keys, Value* values) {
    const Bucket* const buckets = table.buckets.data();
    const uint32_t epoch = Memory::Load(table.epoch);
    Probes probes;
    Round::Run(table, keys, values, probes);

    uint32_t stale = probes.stale;
    for (uint32_t rest = probes.onward; rest != 0; rest &= rest - 1) {
      const int i = std::countr_zero(rest);
      const Bucket& second = buckets[probes.seconds[i]];
      const uint32_t seen = Memory::Load(second.state);
      values[i] = Probe<typename Round::Match, Memory>(second, seen, keys[i]);
      if (!Memory::Unchanged(second.state, seen) ||
          !Memory::Unchanged(buckets[probes.firsts[i]].state, probes.states[i])) [[unlikely]] {
        stale |= 1U << i;
      }
    }

    if (Memory::Load(table.stashed) != 0) [[unlikely]] {
      for (uint32_t rest = probes.onward; rest != 0; rest &= rest - 1) {
        const int i = std::countr_zero(rest);
        if (values[i] == kAbsent && !SearchStash(table, keys[i], values[i])) stale |= 1U << i;
      }
    }
    if (!Memory::Unchanged(table.epoch, epoch)) [[unlikely]] {
      return (uint64_t{1} << keys.size()) - 1;
    }
    return stale;
  }

  [[gnu::noinline]] static bool SearchStash(const S& table, const Key& key, Value& value) {
    for (uint32_t i = 0; i < kStashBuckets && value == kAbsent; ++i) {
      const Bucket& bucket = table.buckets[table.bucket_count + i];
      const uint32_t seen = Memory::Load(bucket.state);
      if ((seen & state::kValid) == 0) continue;
      value = Probe<PortableMatch<Memory>, Memory>(bucket, seen, key);
      if (!Memory::Unchanged(bucket.state, seen)) return false;
    }
    return true;
  }
};

}  // namespace roost::cuckoo
