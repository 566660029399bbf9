// The buffers. Ports share them, with a pool for each NUMA node that has a card.
#pragma once

#include <rte_mempool.h>

#include <map>
#include <memory>
#include <span>
#include <vector>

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

  // For the appliance's own packets; for those that a port receives.
  rte_mempool* get() const { return first_; }
  rte_mempool* For(PortId port) const { return pools_.at(node_of_port_[port]).pool.get(); }

  size_t buffers() const;
  size_t free_buffers() const;

 private:
  struct OnNode {
    size_t buffers = 0;
    std::unique_ptr<rte_mempool, void (*)(rte_mempool*)> pool{nullptr, rte_mempool_free};
  };

  bool CreatePacked(OnNode& only);

  size_t buffer_size_;
  bool packed_ = true;
  Pages memory_;
  std::vector<int> node_of_port_;
  std::map<int, OnNode> pools_;
  rte_mempool* first_ = nullptr;
};

}  // namespace roost
