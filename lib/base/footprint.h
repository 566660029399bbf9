// What the daemon asks of DPDK's heap. The planner needs it too.
#pragma once

#include <cstddef>

namespace roost {

// Each buffer has a header, and without huge pages none may cross a page.
constexpr size_t DpdkMemoryFor(size_t buffers, size_t buffer_size) {
  constexpr size_t kPage = 4096;
  constexpr size_t kHeaders = 256;
  constexpr size_t kForDrivers = size_t{32} << 20;
  return buffers * ((buffer_size + kHeaders + kPage - 1) / kPage * kPage) + kForDrivers;
}

}  // namespace roost
