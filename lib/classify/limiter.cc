#include "lib/classify/limiter.h"

#include <algorithm>

#include "lib/base/bits.h"
#include "lib/base/random.h"

namespace roost {
namespace {

// What has been earned at the start, so that a bucket of zero is full and free.
constexpr uint64_t kHeadStart = uint64_t{1} << 60;

// In a bucket's word: it has run dry, and has not overflowed since.
constexpr uint64_t kRanDry = uint64_t{1} << 63;

// Negative if another worker has read the clock later.
int64_t Unspent(uint64_t earned, uint64_t word) {
  return static_cast<int64_t>(earned - (word & ~kRanDry));
}

}  // namespace

Limiter::Limiter(const Limit& limit, size_t workers)
    : in_bytes_(limit.in_bits),
      per_source_(limit.per_source),
      secret_(SecretSeed()),
      shares_(workers) {
  const double per_second = static_cast<double>(limit.rate) / (in_bytes_ ? 8 : 1);
  per_nanosecond_ = per_second * 1e-9;
  burst_ = limit.burst ? *limit.burst : static_cast<uint64_t>(per_second / 20);
  // TCP answers a run of drops by pausing, for 200 ms or twice that, and must be let catch up.
  if (in_bytes_ && !limit.burst) arrears_ = static_cast<int64_t>(per_second * 0.75);
  // What all workers hold is at most a sixteenth of the burst, and a millisecond's worth each.
  loan_ = std::min(burst_ / 16 / workers, static_cast<uint64_t>(per_second / 1000));
  constexpr uint64_t kTwoPackets = 3000;
  idle_ = std::max(burst_, in_bytes_ ? kTwoPackets : 1) +
          static_cast<uint64_t>(per_second * kSecondsKept);
}

Task<> Limiter::Reserve(Pacer& pacer) {
  if (!per_source_ || sources_.size() != 0) co_return;
  sources_ = PageArray<Ways>(kSources / Ways::kWays);
  co_await sources_.Touch(pacer);
}

// Takes from `least` to `most` tokens for a packet that costs so much, or none. A bucket holds just
// under two of the dearest packets however small its burst, so that one can always pass, and what
// is earned until the next comes is not lost.
uint64_t Limiter::Take(Bucket& bucket, uint64_t earned, uint64_t cost, uint64_t least,
                       uint64_t most) {
  const uint64_t dearest = dearest_.load(std::memory_order_relaxed);
  if (cost > dearest) [[unlikely]]
    dearest_.store(cost, std::memory_order_relaxed);
  const auto depth = static_cast<int64_t>(std::max(burst_, 2 * std::max(cost, dearest) - 1));
  uint64_t taken = bucket.load(std::memory_order_relaxed);
  while (true) {
    const int64_t unspent = Unspent(earned, taken);
    const uint64_t owed = unspent <= arrears_ ? taken & kRanDry : 0;
    const int64_t there = owed != 0 ? unspent : std::min(unspent, depth);
    if (there < static_cast<int64_t>(least)) {
      if (arrears_ != 0 && owed == 0) bucket.fetch_or(kRanDry, std::memory_order_relaxed);
      return 0;
    }
    const uint64_t drawn = std::min<uint64_t>(there, most);
    if (bucket.compare_exchange_weak(taken, (earned - there + drawn) | owed,
                                     std::memory_order_relaxed))
      return drawn;
  }
}

bool Limiter::TakeShared(Share& share, uint64_t earned, uint64_t cost) {
  if (share.credit < cost) [[unlikely]] {
    const uint64_t lacking = cost - share.credit;
    share.credit += Take(shared_, earned, cost, lacking, lacking + loan_);
    if (share.credit < cost) return false;
  }
  share.credit -= cost;
  return true;
}

// Null if the source has none, and none is free. A free one is full, so only its name changes.
Limiter::Bucket* Limiter::BucketOf(uint64_t name, uint64_t earned) const {
  Ways* const both[] = {&WaysOf(name), &WaysOf(name >> 32)};
  for (Ways* const ways : both) {
    uint32_t found = 0;
    for (size_t i = 0; i < Ways::kWays; ++i)
      found |= static_cast<uint32_t>(ways->names[i].load(std::memory_order_relaxed) == name) << i;
    if (found != 0) return &ways->buckets[*Bits(found)];
  }
  for (Ways* const ways : both) {
    for (size_t i = 0; i < Ways::kWays; ++i) {
      uint64_t owner = ways->names[i].load(std::memory_order_relaxed);
      const int64_t unspent = Unspent(earned, ways->buckets[i].load(std::memory_order_relaxed));
      if (owner == name ||
          (unspent > static_cast<int64_t>(idle_) &&
           (ways->names[i].compare_exchange_strong(owner, name, std::memory_order_relaxed) ||
            owner == name))) {
        return &ways->buckets[i];
      }
    }
  }
  return nullptr;
}

template <typename Family>
uint32_t Limiter::Police(size_t worker, uint32_t packets, const FlowKey<Family>* keys,
                         const uint16_t* sizes, Time now) {
  const auto nanoseconds = static_cast<double>(std::max<int64_t>(0, (now - start_).count()));
  const uint64_t earned = kHeadStart + static_cast<uint64_t>(nanoseconds * per_nanosecond_);
  Share& share = shares_[worker];
  uint32_t over = 0;
  if (!per_source_) {
    for (const size_t i : Bits(packets))
      over |= static_cast<uint32_t>(!TakeShared(share, earned, in_bytes_ ? sizes[i] : 1)) << i;
  } else {
    // A source is an IPv4 address or an IPv6 /64.
    using Source = std::conditional_t<Family::kIsV6, uint64_t, uint32_t>;
    const uint64_t secret = Family::kIsV6 ? Mix(secret_) : secret_;
    uint64_t names[kBurst];
    for (const size_t i : Bits(packets))
      Prefetch(&WaysOf(names[i] = Mix(LoadRaw<Source>(&keys[i].source) ^ secret)));
    for (const size_t i : Bits(packets)) {
      const uint64_t cost = in_bytes_ ? sizes[i] : 1;
      Bucket* const own = BucketOf(names[i], earned);
      const bool passes = own != nullptr ? Take(*own, earned, cost, cost, cost) != 0
                                         : TakeShared(share, earned, cost);
      over |= static_cast<uint32_t>(!passes) << i;
    }
  }
  for (const size_t i : Bits(over)) {
    share.dropped_packets.Add();
    share.dropped_bytes.Add(sizes[i]);
  }
  return over;
}

RuleCounts Limiter::dropped() const {
  RuleCounts total;
  for (const Share& share : shares_) {
    total.packets += share.dropped_packets.Read();
    total.bytes += share.dropped_bytes.Read();
  }
  return total;
}

template uint32_t Limiter::Police(size_t, uint32_t, const FlowKey<Ipv4>*, const uint16_t*, Time);
template uint32_t Limiter::Police(size_t, uint32_t, const FlowKey<Ipv6>*, const uint16_t*, Time);

}  // namespace roost
