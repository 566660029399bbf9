#pragma once

#include <cstdint>

namespace roost {

// Counts for one thread, and any may read it. It orders nothing, and costs a plain addition.
class Counter {
 public:
  void Add(uint64_t amount = 1) { __atomic_store_n(&count_, Read() + amount, __ATOMIC_RELAXED); }
  uint64_t Read() const { return __atomic_load_n(&count_, __ATOMIC_RELAXED); }

 private:
  uint64_t count_ = 0;
};

}  // namespace roost
