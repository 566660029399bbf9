// A burst's route lookup between its steps.
#pragma once

#include <cstdint>

#include "lib/base/isa.h"
#include "lib/base/pages.h"

namespace roost::fib {

template <typename Family>
class Image;

template <typename Family>
struct alignas(kCacheLine) Search {
  uint32_t leaves[kBurst];  // The last that was read, or for IPv4 at first its offset.

  // For IPv6.
  uint32_t displaced[kBurst];  // The best group that a child has displaced.
  uint32_t bytes[kBurst];      // Those of the address that the children read, the first lowest.
  uint8_t open[kBurst];        // The addresses that are at a child.
  size_t open_count;

  const Image<Family>* image;
};

}  // namespace roost::fib
