#include "lib/base/reclaimer.h"

namespace roost {

void Reclaimer::Poll() {
  if (outdated_) return;
  while (!idle()) {
    if (!running_) {
      running_ = readers_ != nullptr ? readers_->Start() : 0;
      ++open_;
    }
    if (readers_ != nullptr && !readers_->HasElapsed(*running_)) break;
    running_.reset();
    safe_ = open_ - 1;
  }
  while (!retired_.empty() && IsSafe(retired_.front().first)) retired_.pop_front();
}

std::optional<uint32_t> IdPool::Take() {
  if (!released_.empty() && reclaimer_.IsSafe(released_.front().first)) {
    const uint32_t id = released_.front().second;
    released_.pop_front();
    return id;
  }
  if (fresh_ == end_) return std::nullopt;
  return fresh_++;
}

}  // namespace roost
