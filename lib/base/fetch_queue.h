// Cache lines that are to be fetched a few at a time, between other work.
//
// A processor follows only a few misses at once, above all of the TLB. Asked for a whole burst's
// lines of a large table, it stands still until most have come.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>

#include "lib/base/bits.h"
#include "lib/base/isa.h"
#include "lib/base/pages.h"

namespace roost {

class FetchQueue {
 public:
  FetchQueue() { lines_.fill(this); }

  // Adds line_of(i) for each of a burst's `chosen` places. A full queue ignores them.
  template <typename LineOf>
  void Add(uint32_t chosen, const LineOf& line_of) {
    if (end_ + kBurst > kMost) [[unlikely]]
      return;
    const void** __restrict to = &lines_[end_];
    if (chosen == kWholeBurst) {
      for (size_t i = 0; i < kBurst; ++i) to[i] = line_of(i);
      end_ += kBurst;
    } else {
      for (const size_t i : Bits(chosen)) *to++ = line_of(i);
      end_ = to - lines_.data();
    }
  }

  // Fetches the oldest of so many even shares. With one, it leaves the queue empty.
  template <size_t Shares>
  void FetchOneOf() {
    if (end_ == 0) return;
    const size_t until = next_ + (end_ - next_ + Shares - 1) / Shares;
    size_t next = next_;
    for (; next < until; next += kAtOnce) {
#pragma GCC unroll 4
      for (size_t i = 0; i < kAtOnce; ++i) Prefetch(lines_[next + i]);
    }
    next_ = std::min(next, end_);
    if (Shares == 1) next_ = end_ = 0;
  }

 private:
  static constexpr size_t kMost = 8 * kBurst;
  static constexpr size_t kAtOnce = 4;  // It may go past the end, where it does no harm.

  size_t next_ = 0;
  size_t end_ = 0;
  std::array<const void*, kMost + kAtOnce> lines_;
};

}  // namespace roost
