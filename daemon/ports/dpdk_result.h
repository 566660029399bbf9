// The results of DPDK's calls, which are negative error numbers.
#pragma once

#include <cstring>
#include <stdexcept>
#include <string_view>

#include "lib/base/status.h"

namespace roost {

inline Status Check(int result, std::string_view action) {
  return result >= 0 ? OkStatus() : Failed("cannot {}: {}", action, std::strerror(-result));
}

// For a call that gives zero unless its arguments are wrong.
inline void Insist(int result, std::string_view action) {
  if (result != 0) throw std::logic_error(fmt::format("DPDK cannot {}", action));
}

}  // namespace roost
