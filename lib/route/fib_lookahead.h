// Starts the two reads of an IPv4 lookup early, so that the caller's other work fills the wait for
// each. Any address will do, since nothing comes of it but prefetches.
#pragma once

#include <span>

#include "lib/base/pages.h"
#include "lib/route/fib_layout.h"

namespace roost::fib {

template <typename Family>
struct Lookahead {
  // `top` is the first 32 bits of the address.
  void FetchIndex(uint32_t top) const { Prefetch(&index[IndexOf(top)]); }

  void FetchLeaves(std::span<const uint32_t> tops) const {
    for (const uint32_t top : tops) {
      const uint64_t word = __atomic_load_n(&index[IndexOf(top)], __ATOMIC_RELAXED);
      Prefetch(&arena[LeafOffset(word, top)]);
    }
  }

  const uint64_t* index;
  const Leaf<Family>* arena;
};

}  // namespace roost::fib
