#include "lib/base/memory.h"

#include <malloc.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstdlib>
#include <mutex>

#include "lib/base/memory_limits.h"

namespace roost::memory {
namespace {

// Address space that is held, and not touched, in order to be freed.
class Ballast {
 public:
  static constexpr int64_t kLargest = int64_t{1} << 20;

  int64_t bytes() const { return bytes_; }

  // Smaller blocks fit where the heap has only holes. They are the first to go again.
  void Fill(int64_t wanted, int64_t smallest = 4096) {
    for (int64_t size = kLargest; size >= smallest; size /= 16) {
      while (bytes_ + size <= wanted) {
        auto* const block = static_cast<Block*>(std::malloc(size));
        if (block == nullptr) break;
        *block = {last_, size};
        last_ = block;
        bytes_ += size;
      }
    }
  }

  // False if that would leave less than `least`.
  bool Drop(int64_t least) {
    if (last_ == nullptr || bytes_ - last_->size < least) return false;
    bytes_ -= last_->size;
    std::free(std::exchange(last_, last_->before));
    return true;
  }

 private:
  struct Block {
    Block* before;
    int64_t size;
  };

  Block* last_ = nullptr;
  int64_t bytes_ = 0;
};

// No atomic here orders anything: each is a count or a hint, and the mutex guards the rest.
class Budget {
 public:
  void SetReserve(int64_t bytes, Untouched untouched) {
    const std::scoped_lock lock(mutex_);
    reserve_ = bytes;
    untouched_ = untouched;
    Recover();
  }

  void Hold(int64_t bytes) {
    const std::scoped_lock lock(mutex_);
    if (reserve_ == 0) return;
    const int64_t wanted = reserve_ + std::max<int64_t>(0, bytes - reserve_ / 2) /
                                          Ballast::kLargest * Ballast::kLargest;
    while (ballast_.Drop(wanted)) continue;
    ballast_.Fill(wanted, Ballast::kLargest);
  }

  void* Take(int64_t bytes, absl::FunctionRef<void*()> attempt) {
    const bool large = bytes >= int64_t{kLarge};
    if (credit_.fetch_sub(bytes, std::memory_order_relaxed) < bytes && !Admit(bytes, large))
      return nullptr;
    void* taken = attempt();
    if (taken != nullptr) [[likely]]
      return taken;
    const std::scoped_lock lock(mutex_);
    while (taken == nullptr && ballast_.Drop(large ? reserve_ / 2 : 0)) taken = attempt();
    if (taken == nullptr) ballast_.Fill(reserve_);
    strained_ = true;
    return taken;
  }

  void Count(int64_t bytes) { taken_.fetch_add(bytes, std::memory_order_relaxed); }

  bool IsShort() {
    if (!strained_.load(std::memory_order_relaxed)) [[likely]]
      return false;
    const std::scoped_lock lock(mutex_);
    if (Left() < reserve_ / 2) Recover();
    strained_ = false;
    if (Left() >= reserve_ / 2) return false;
    strained_ = true;
    return true;
  }

  bool CanSpare(int64_t bytes) {
    const std::scoped_lock lock(mutex_);
    if (reserve_ == 0) return true;
    if (std::chrono::steady_clock::now() - measured_ > kFresh) Measure();
    if (Left() >= reserve_ && Beyond() >= bytes + kMostCredit) return true;
    Recover();
    // The heap's holes serve as well as fresh address space, and a restart has none.
    to_map_ += static_cast<int64_t>(mallinfo2().fordblks);
    return Left() >= reserve_ && Beyond() >= bytes;
  }

  int64_t Spare() {
    const std::scoped_lock lock(mutex_);
    Measure();
    return std::max<int64_t>(0, Beyond());
  }

 private:
  // The room is measured again after this much has been taken, or this long.
  static constexpr int64_t kMostCredit = kLarge - 1;
  static constexpr std::chrono::milliseconds kFresh{100};

  int64_t Left() const { return std::min(ballast_.bytes(), to_fill_); }
  int64_t Beyond() const { return std::min(to_fill_, to_map_ + ballast_.bytes()) - reserve_; }

  void Measure() {
    const MemoryRoom room = MemoryRoom::Measure();
    const int64_t untouched =
        untouched_ == Untouched::kCharged ? std::max<int64_t>(0, taken_ - room.filled) : 0;
    to_fill_ = room.to_fill - untouched;
    to_map_ = room.to_map;
    measured_ = std::chrono::steady_clock::now();
    credit_ = std::clamp<int64_t>(to_fill_ / 8, kMostCredit / 16, kMostCredit);
    if (Left() < reserve_) strained_ = true;
  }

  void Recover() {
    ballast_.Fill(reserve_);
    Measure();
    if (to_fill_ >= 2 * reserve_) return;
    malloc_trim(0);
    Measure();
  }

  bool Admit(int64_t bytes, bool large) {
    const std::scoped_lock lock(mutex_);
    if (reserve_ == 0) {
      credit_ = INT64_MAX;
      return true;
    }
    Measure();
    if (large && to_fill_ - bytes < reserve_ / 2) {
      malloc_trim(0);
      Measure();
      if (to_fill_ - bytes < reserve_ / 2) return false;
    }
    to_fill_ -= bytes;
    to_map_ -= bytes;
    return true;
  }

  std::atomic<int64_t> taken_ = 0;
  std::atomic<int64_t> credit_ = INT64_MAX;
  std::atomic<bool> strained_ = false;  // Something has changed that IsShort must look at.

  std::recursive_mutex mutex_;  // An attempt may itself allocate.
  int64_t reserve_ = 0;
  Untouched untouched_ = Untouched::kFree;
  Ballast ballast_;
  int64_t to_fill_ = 0;
  int64_t to_map_ = 0;
  std::chrono::steady_clock::time_point measured_;
};

constinit Budget budget;
constinit thread_local int64_t taken_by_thread = 0;

int64_t Signed(size_t bytes) { return static_cast<int64_t>(std::min(bytes, size_t{1} << 60)); }

}  // namespace

void SetReserve(size_t bytes, Untouched untouched) { budget.SetReserve(Signed(bytes), untouched); }

void Hold(size_t bytes) { budget.Hold(Signed(bytes)); }
void* Take(size_t bytes, absl::FunctionRef<void*()> attempt) {
  return budget.Take(Signed(bytes), attempt);
}

void Count(int64_t bytes) {
  budget.Count(bytes);
  taken_by_thread += bytes;
}

Meter::Meter() : start_(taken_by_thread) {}
int64_t Meter::bytes() const { return taken_by_thread - start_; }

bool IsShort() { return budget.IsShort(); }
bool CanSpare(size_t bytes) { return budget.CanSpare(Signed(bytes)); }
uint64_t Spare() { return budget.Spare(); }

Status Shortage() {
  return Exhausted("memory is short: the daemon has no memory for this; nothing was changed");
}

}  // namespace roost::memory
