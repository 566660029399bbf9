// Wakes the control thread when a worker has put something in a queue, and only if it sleeps.
#pragma once

#include <sys/eventfd.h>

#include <atomic>

#include "lib/base/file_descriptor.h"

namespace roost {

class Bell {
 public:
  // After the queue has taken it.
  void Sound() {
    // Pairs with the fence in Arm: one side sees the other's store.
    std::atomic_thread_fence(std::memory_order_seq_cst);
    if (armed_.load(std::memory_order_relaxed) && armed_.exchange(false))
      eventfd_write(descriptor_.get(), 1);
  }

  // If the queues are empty after this, the control thread may wait for the descriptor.
  void Arm() {
    eventfd_t rings = 0;
    eventfd_read(descriptor_.get(), &rings);
    armed_.store(true, std::memory_order_relaxed);
    std::atomic_thread_fence(std::memory_order_seq_cst);
  }

  int descriptor() const { return descriptor_.get(); }

 private:
  std::atomic<bool> armed_ = false;
  FileDescriptor descriptor_{eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)};
};

}  // namespace roost
