// The buffers that all ports share.
#pragma once

#include <rte_mempool.h>

#include <memory>
#include <span>

#include "daemon/ports/port.h"
#include "lib/base/pages.h"

namespace roost {

class PacketPool {
 public:
  // Each thread keeps this many buffers to itself.
  static constexpr unsigned kCached = 256;

  // Has room for every queue of the ports to be full at once, and for `elsewhere` more packets.
  PacketPool(std::span<const std::unique_ptr<Port>> ports, size_t elsewhere);

  // What DPDK's heap must hold.
  size_t heap_bytes() const;

  // Needs DPDK started.
  Status Create();

  rte_mempool* get() const { return pool_.get(); }

 private:
  bool CreatePacked();

  size_t buffers_;
  size_t buffer_size_;
  bool packed_ = true;
  Pages memory_;
  std::unique_ptr<rte_mempool, void (*)(rte_mempool*)> pool_{nullptr, rte_mempool_free};
};

}  // namespace roost
