// The paths of flows whose pins the writer has yet to insert.
//
// A worker chooses a new flow's path itself, and stakes a claim here, where every worker finds it.
// So no packet waits, and none takes another path meanwhile. The writer clears the claim a grace
// period after it has inserted the pin, so whoever has missed the pin still finds the claim.
//
// A claim is one word that says all. It is known by the whole of a secret hash. A free word has no
// path, and in place of the hash its turn: the words of a set are taken in the order in which they
// were freed. So two workers that race for a flow go for the same word, whatever is freed
// meanwhile, and only one wins.
#pragma once

#include <algorithm>
#include <cstdint>
#include <span>
#include <utility>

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
  PinPath Stake(uint64_t digest, PinPath path, bool& staked) const {
    staked = false;
    // One look may pass a word just before it is freed, so two must agree.
    for (Vacancy before; !staked;) {
      Vacancy first;
      for (uint64_t& word : std::span(SetOf(digest), kWays)) {
        const uint64_t held = Load(word);
        if (IsOf(held, digest)) return held & kPathMask;
        if (IsFree(held) && held < first.turn) first = {&word, held};
      }
      if (first.word == nullptr) return 0;
      staked = std::exchange(before, first) == first &&
               __atomic_compare_exchange_n(first.word, &first.turn, ClaimOf(digest, path), false,
                                           __ATOMIC_RELEASE, __ATOMIC_RELAXED);
    }
    return path;
  }

  // For one that has been staked. The turns of a set hold while one thread at a time clears in it.
  // That is the writer, but for a worker that cannot submit its claim.
  void Clear(uint64_t digest, PinPath path) const {
    uint64_t* own = nullptr;
    uint64_t last_turn = 0;
    for (uint64_t& word : std::span(SetOf(digest), kWays)) {
      const uint64_t held = Load(word);
      if (held == ClaimOf(digest, path)) own = &word;
      if (IsFree(held)) last_turn = std::max(last_turn, held);
    }
    if (own != nullptr) __atomic_store_n(own, last_turn + kPathMask + 1, __ATOMIC_RELEASE);
  }

 private:
  static constexpr size_t kWays = 16;
  static constexpr uint64_t kPathMask = UINT16_MAX;  // Those bits of the digest choose the set.

  struct Vacancy {
    bool operator==(const Vacancy&) const = default;

    uint64_t* word = nullptr;
    uint64_t turn = UINT64_MAX;
  };

  static uint64_t Load(const uint64_t& word) { return __atomic_load_n(&word, __ATOMIC_ACQUIRE); }
  static uint64_t ClaimOf(uint64_t digest, PinPath path) { return (digest & ~kPathMask) | path; }
  static bool IsFree(uint64_t word) { return (word & kPathMask) == 0; }
  static bool IsOf(uint64_t word, uint64_t digest) {
    return (word ^ digest) <= kPathMask && !IsFree(word);
  }
  uint64_t* SetOf(uint64_t digest) const { return &words_[(digest & kPathMask) * kWays]; }

  PageArray<uint64_t> words_{(kPathMask + 1) * kWays};
};

}  // namespace roost::balance
