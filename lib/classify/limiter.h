// The tokens of one rule's limit, which all workers share. Any worker may call Police at any time.
//
// A bucket is one word: how many tokens have been taken or have spilt. The clock says how many have
// been earned, so no fraction is lost and idle time overflows nothing. At high rates a worker
// borrows a little ahead, and so seldom writes the shared word. Nothing here orders anything.
#pragma once

#include <atomic>
#include <chrono>
#include <cstdint>
#include <vector>

#include "lib/base/counter.h"
#include "lib/base/isa.h"
#include "lib/base/pages.h"
#include "lib/classify/rule.h"

namespace roost {

struct RuleCounts {
  uint64_t packets = 0;
  uint64_t bytes = 0;
};

class Limiter {
 public:
  using Time = std::chrono::steady_clock::time_point;

  // A per-source limit has buckets for nearly so many. The rest share one.
  static constexpr size_t kSources = size_t{1} << 17;

  // A source keeps its bucket until that has been full for so long.
  static constexpr int kSecondsKept = 30;

  Limiter(const Limit& limit, size_t workers);

  // Takes the memory for the sources, before any worker sees it. May throw std::bad_alloc.
  Task<> Reserve(Pacer& pacer);

  // Returns those of the `packets`, a bit for each, that are over the limit.
  template <typename Family>
  uint32_t Police(size_t worker, uint32_t packets, const FlowKey<Family>* keys,
                  const uint16_t* sizes, Time now);

  RuleCounts dropped() const;
  size_t bytes() const { return sources_.bytes(); }

 private:
  using Bucket = std::atomic<uint64_t>;

  struct alignas(kCacheLine) Share {
    uint64_t credit = 0;
    Counter dropped_packets;
    Counter dropped_bytes;
  };

  // A source lies in one of two of these.
  struct alignas(kCacheLine) Ways {
    static constexpr size_t kWays = 4;

    std::atomic<uint64_t> names[kWays];
    Bucket buckets[kWays];
  };

  uint64_t Take(Bucket& bucket, uint64_t earned, uint64_t cost, uint64_t least, uint64_t most);
  bool TakeShared(Share& share, uint64_t earned, uint64_t cost);
  Bucket* BucketOf(uint64_t name, uint64_t earned) const;
  Ways& WaysOf(uint64_t bits) const { return sources_[bits % (kSources / Ways::kWays)]; }

  bool in_bytes_;
  bool per_source_;
  double per_nanosecond_;
  std::atomic<uint64_t> dearest_ = 0;  // Of the packets so far. A lost store is made again.
  uint64_t burst_;
  int64_t arrears_ = 0;  // A bucket that has run dry holds this much, until it overflows.
  uint64_t loan_;
  uint64_t idle_;  // A bucket that has earned this much since it was last drawn on is free.
  uint64_t secret_;
  Time start_ = std::chrono::steady_clock::now();
  std::vector<Share> shares_;  // By worker.
  PageArray<Ways> sources_;
  alignas(kCacheLine) Bucket shared_ = 0;
};

}  // namespace roost
