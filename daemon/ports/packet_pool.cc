#include "daemon/ports/packet_pool.h"

#include <rte_errno.h>
#include <rte_mbuf_pool_ops.h>

#include <algorithm>

#include "daemon/base/log.h"
#include "daemon/ports/eal.h"
#include "daemon/ports/pci_card.h"
#include "lib/base/footprint.h"

namespace roost {
namespace {

// Whether only the processor ever touches the port's buffers.
bool NeedsNoDma(const PortConfig& port) {
  return port.driver == PortConfig::Driver::kAfPacket || port.is_bond() ||
         std::ranges::any_of(std::array{"net_null", "net_pcap", "net_ring"},
                             [&](const char* driver) { return port.device.starts_with(driver); });
}

}  // namespace

PacketPool::PacketPool(std::span<const std::unique_ptr<Port>> ports, size_t elsewhere) {
  for (const auto& port : ports) {
    const std::optional<PciCard> card = PciCard::Find(port->config().device);
    node_of_port_.push_back(card ? card->node : SOCKET_ID_ANY);
  }
  // A port on no particular node shares the pool of one that is.
  const int some_node = std::ranges::max(node_of_port_);
  std::ranges::replace(node_of_port_, SOCKET_ID_ANY, some_node);

  size_t room = RTE_MBUF_DEFAULT_DATAROOM;
  for (const auto& port : ports) {
    // af_packet copies, and so holds no buffers.
    const bool holds = port->config().driver != PortConfig::Driver::kAfPacket;
    const size_t each_way = holds ? size_t{kDescriptors} * port->queues() : 0;
    pools_[node_of_port_[port->id()]].buffers += each_way;
    elsewhere += Port::kHandOffSize + each_way;  // It sends buffers of any pool.
    room = std::max(room, port->mtu() + kAroundPacket);
    packed_ = packed_ && NeedsNoDma(port->config());
  }
  for (auto& [node, on_node] : pools_) on_node.buffers += elsewhere;
  buffer_size_ = RTE_PKTMBUF_HEADROOM + RTE_ALIGN_CEIL(room, 1024);
}

size_t PacketPool::buffers() const {
  size_t total = 0;
  for (const auto& [node, on_node] : pools_) total += on_node.buffers;
  return total;
}

size_t PacketPool::free_buffers() const {
  size_t total = 0;
  for (const auto& [node, on_node] : pools_) total += rte_mempool_avail_count(on_node.pool.get());
  return total;
}

size_t PacketPool::heap_bytes() const {
  return DpdkMemoryFor(packed_ ? 0 : buffers(), buffer_size_);
}

// Without huge pages DPDK gives each buffer a small page of its own, for a device's sake. Then all
// headers compete for one set of the cache, and each costs a translation.
bool PacketPool::CreatePacked(OnNode& only) {
  only.pool.reset(rte_mempool_create_empty("packets", only.buffers, sizeof(rte_mbuf) + buffer_size_,
                                           kCached, sizeof(rte_pktmbuf_pool_private), SOCKET_ID_ANY,
                                           RTE_MEMPOOL_F_NO_IOVA_CONTIG));
  rte_mempool* const pool = only.pool.get();
  if (pool == nullptr) return false;
  const size_t bytes =
      (only.buffers + 1) * (pool->header_size + pool->elt_size + pool->trailer_size);
  memory_ = Pages(bytes);
  int result = rte_mempool_set_ops_byname(pool, rte_mbuf_best_mempool_ops(), nullptr);
  if (result == 0) {
    result = rte_mempool_populate_iova(pool, static_cast<char*>(memory_.data()), RTE_BAD_IOVA,
                                       bytes, nullptr, nullptr);
  }
  if (!std::cmp_equal(result, only.buffers)) {
    rte_errno = result < 0 ? -result : ENOMEM;
    return false;
  }
  rte_pktmbuf_pool_init(pool, nullptr);
  return rte_mempool_obj_iter(pool, rte_pktmbuf_init, nullptr) == only.buffers;
}

Status PacketPool::Create() {
  for (auto& [node, on_node] : pools_) {
    const std::string name = fmt::format("packets{}", node);
    const auto create = [&, &made = on_node](int on) {
      made.pool.reset(
          rte_pktmbuf_pool_create(name.c_str(), made.buffers, kCached, 0, buffer_size_, on));
      return made.pool != nullptr;
    };
    bool created =
        packed_ ? CreatePacked(on_node) : create(Eal::has_huge_pages() ? node : SOCKET_ID_ANY);
    if (!created && node != SOCKET_ID_ANY && create(SOCKET_ID_ANY)) {
      created = true;
      LogWarning("NUMA node {} has too few huge pages, so its cards' buffers lie on another", node);
    }
    if (!created)
      return Failed("cannot make {} packet buffers: {}", on_node.buffers, rte_strerror(rte_errno));
  }
  first_ = For(0);
  return OkStatus();
}

}  // namespace roost
