#pragma once

#include <algorithm>
#include <chrono>

namespace roost {

// Limits how often something happens, while allowing a burst.
class TokenBucket {
 public:
  bool Take(double per_second, double burst, std::chrono::steady_clock::time_point now) {
    const std::chrono::duration<double> passed = now - last_;
    last_ = now;
    spent_ = std::max(0.0, spent_ - passed.count() * per_second);
    if (per_second == 0 || spent_ + 1 > burst) return false;
    ++spent_;
    return true;
  }

 private:
  std::chrono::steady_clock::time_point last_;
  double spent_ = 0;
};

}  // namespace roost
