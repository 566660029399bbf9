// The paths of flows whose pins the writer has yet to insert.
//
// A worker chooses a new flow's path itself, and stakes a claim here, where every worker finds it.
// So no packet waits, and none takes another path meanwhile. The writer clears the claim a grace
// period after it has inserted the pin, so whoever has missed the pin still finds the claim.
//
// A claim is one word that says all, and orders nothing. It is known by the whole of a secret hash.
#pragma once

#include <cstdint>
#include <span>

#include "lib/base/pages.h"
#include "lib/route/next_hop_table.h"

namespace roost::balance {

class Claims {
 public:
  // Zero if there is none.
  PinPath Find(uint64_t digest) const {
    for (const uint64_t& word : std::span(SetOf(digest), kWays)) {
      if (const uint64_t claim = Load(word); IsOf(claim, digest)) return claim & kPathMask;
    }
    return 0;
  }

  // Gives `path` and sets `staked`; or that of another worker's claim; or zero if there is no room.
  // Two workers that race for a flow go for the same word, so only one wins. Both do only if the
  // writer frees an earlier word in that instant, and then the first pin to be inserted holds.
  PinPath Stake(uint64_t digest, PinPath path, bool& staked) const {
    for (uint64_t& word : std::span(SetOf(digest), kWays)) {
      uint64_t claim = Load(word);
      staked =
          claim == 0 && __atomic_compare_exchange_n(&word, &claim, (digest & ~kPathMask) | path,
                                                    false, __ATOMIC_RELAXED, __ATOMIC_RELAXED);
      if (staked) return path;
      if (IsOf(claim, digest)) return claim & kPathMask;
    }
    return 0;
  }

  // For one that has been staked.
  void Clear(uint64_t digest, PinPath path) const {
    for (uint64_t& word : std::span(SetOf(digest), kWays)) {
      if (Load(word) == ((digest & ~kPathMask) | path))
        return __atomic_store_n(&word, 0, __ATOMIC_RELAXED);
    }
  }

 private:
  static constexpr size_t kWays = 16;
  static constexpr uint64_t kPathMask = UINT16_MAX;  // Those bits of the digest choose the set.

  static uint64_t Load(const uint64_t& word) { return __atomic_load_n(&word, __ATOMIC_RELAXED); }
  static bool IsOf(uint64_t claim, uint64_t digest) {
    return claim != 0 && (claim ^ digest) <= kPathMask;
  }
  uint64_t* SetOf(uint64_t digest) const { return &words_[(digest & kPathMask) * kWays]; }

  PageArray<uint64_t> words_{(kPathMask + 1) * kWays};
};

}  // namespace roost::balance
