// A bounded queue from any number of threads to one.
#pragma once

#include <rte_ring.h>
#include <rte_ring_elem.h>

#include <span>
#include <type_traits>

#include "daemon/ports/dpdk_result.h"
#include "lib/base/pages.h"

namespace roost {

template <typename T>
class Ring {
  static_assert(std::is_trivially_copyable_v<T> && sizeof(T) % 4 == 0);

 public:
  // `size` is a power of two. Producers in the relaxed mode do not wait for one that is descheduled
  // in mid-push, which matters where threads share a CPU.
  explicit Ring(unsigned size) : memory_(rte_ring_get_memsize_elem(sizeof(T), size)) {
    Insist(rte_ring_init(ring(), "", size, RING_F_MP_RTS_ENQ | RING_F_SC_DEQ), "make a ring");
    Insist(rte_ring_set_prod_htd_max(ring(), size), "relax a ring");
  }

  // Each returns how many it moved.
  size_t Push(std::span<const T> items) {
    return rte_ring_mp_rts_enqueue_burst_elem(ring(), items.data(), sizeof(T), items.size(),
                                              nullptr);
  }
  size_t Pop(std::span<T> items) {
    return rte_ring_sc_dequeue_burst_elem(ring(), items.data(), sizeof(T), items.size(), nullptr);
  }

  bool Push(const T& item) { return Push({&item, 1}) == 1; }
  bool empty() const { return rte_ring_empty(ring()) != 0; }
  bool full() const { return rte_ring_full(ring()) != 0; }

 private:
  rte_ring* ring() const { return static_cast<rte_ring*>(memory_.data()); }

  Pages memory_;
};

}  // namespace roost
