// When an entry of a set goes. It is by the wall clock, which runs on while the daemon is down.
#pragma once

#include <chrono>
#include <cstdint>

namespace roost {

// Milliseconds since 1970.
using Expiry = int64_t;
inline constexpr Expiry kNotThere = 0;
inline constexpr Expiry kNever = INT64_MAX;

inline Expiry ExpiryNow() {
  return std::chrono::duration_cast<std::chrono::milliseconds>(
             std::chrono::system_clock::now().time_since_epoch())
      .count();
}

}  // namespace roost
