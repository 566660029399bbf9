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
  uint32_t places[kBurst];  // Where in the arena the next step reads.
  uint32_t leaves[kBurst];  // The last that were read.

  // For IPv6.
  uint32_t best[kBurst];   // The group of the longest route so far.
  uint32_t bytes[kBurst];  // Those of the address that the children read, the next lowest.

  int steps_left;
  const Image<Family>* image;
};

}  // namespace roost::fib
