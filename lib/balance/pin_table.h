// The pins of one family: a record for each flow, which never moves, and their index.
//
// Any thread may call the const functions between two of its quiescent points, and write a record's
// atomics. Only the writer may call the rest.
#pragma once

#include <atomic>
#include <cstdint>

#include "lib/cuckoo/index.h"
#include "lib/route/next_hop_table.h"
#include "lib/track/progress.h"

namespace roost::balance {

inline constexpr uint32_t kMostPins = 100'000'000;

// The atomics order nothing: the index publishes the record, and each says all by itself.
template <typename Family>
struct alignas(Family::kIsV6 ? 64 : 32) Pin {
  // A worker stores the time only when it is this old.
  static constexpr int32_t kSlack = track::kTicksPerSecond / 2;

  void Refresh(track::Ticks now) {
    if (track::Since(seen.load(std::memory_order_relaxed), now) >= kSlack)
      seen.store(now, std::memory_order_relaxed);
  }

  FlowKey<Family> key;
  std::atomic<PinPath> path;       // Zero once it is removed.
  std::atomic<track::Ticks> seen;  // Of a removed one, the number of the next such.

  // What the rules said, as a learned flow holds it, so that one lookup serves both.
  std::atomic<cuckoo::Value> verdict;
};

template <typename Family>
class PinTable {
 public:
  using Key = FlowKey<Family>;

  // Its pages are touched only as it fills.
  explicit PinTable(uint32_t capacity) : records_(capacity + 1), index_(capacity, capacity + 1) {}

  const cuckoo::Index<>& index() const { return index_; }

  // That of the number zero has no path.
  Pin<Family>& record(uint32_t number) const { return records_[number]; }
  uint32_t Find(const Key& key, uint64_t digest) const {
    return index_.Find(digest, [&](uint32_t number) { return records_[number].key == key; });
  }

  // For a key that is absent. False if there is no room.
  bool Insert(const Key& key, uint64_t digest, PinPath path, track::Ticks seen) {
    const uint32_t number = free_ != 0 ? free_ : end_;
    if (number == records_.size()) return false;
    Pin<Family>& pin = records_[number];
    const uint32_t next_free = pin.seen.load(std::memory_order_relaxed);
    pin.key = key;
    pin.path.store(path, std::memory_order_relaxed);
    pin.seen.store(seen, std::memory_order_relaxed);
    pin.verdict.store(cuckoo::kAbsent, std::memory_order_relaxed);
    free_ != 0 ? free_ = next_free : ++end_;
    if (index_.Insert(digest, number)) return true;
    pin.path.store(0, std::memory_order_relaxed);
    Recycle(number);
    return false;
  }

  // Gives the path that it had. Recycle the number after a grace period.
  PinPath Remove(uint32_t number, uint64_t digest) {
    index_.Erase(digest, number);
    return records_[number].path.exchange(0, std::memory_order_relaxed);
  }
  void Recycle(uint32_t number) {
    records_[number].seen.store(std::exchange(free_, number), std::memory_order_relaxed);
  }

  // Records from 1 up to this one have been used.
  uint32_t end() const { return end_; }
  uint32_t capacity() const { return records_.size() - 1; }
  size_t bytes() const { return records_.bytes() + index_.bytes(); }

 private:
  PageArray<Pin<Family>> records_;
  cuckoo::Index<> index_;
  alignas(kCacheLine) uint32_t end_ = 1;
  uint32_t free_ = 0;
};

}  // namespace roost::balance
