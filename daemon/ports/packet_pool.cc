#include "daemon/ports/packet_pool.h"

#include <rte_errno.h>
#include <rte_mbuf_pool_ops.h>

#include <algorithm>

#include "lib/base/footprint.h"

namespace roost {
namespace {

// Whether only the processor ever touches the port's buffers.
bool NeedsNoDma(const PortConfig& port) {
  return port.driver == PortConfig::Driver::kAfPacket ||
         std::ranges::any_of(std::array{"net_null", "net_pcap", "net_ring"},
                             [&](const char* driver) { return port.device.starts_with(driver); });
}

}  // namespace

PacketPool::PacketPool(std::span<const std::unique_ptr<Port>> ports, size_t elsewhere)
    : buffers_(elsewhere) {
  size_t room = RTE_MBUF_DEFAULT_DATAROOM;
  for (const auto& port : ports) {
    // af_packet copies, and so holds no buffers.
    const bool holds = port->config().driver != PortConfig::Driver::kAfPacket;
    buffers_ += Port::kHandOffSize + (holds ? 2UL * Port::kDescriptors * port->queues() : 0);
    room = std::max(room, port->mtu() + Port::kAroundPacket);
    packed_ = packed_ && NeedsNoDma(port->config());
  }
  buffer_size_ = RTE_PKTMBUF_HEADROOM + RTE_ALIGN_CEIL(room, 1024);
}

size_t PacketPool::heap_bytes() const {
  return DpdkMemoryFor(packed_ ? 0 : buffers_, buffer_size_);
}

// Without huge pages DPDK gives each buffer a small page of its own, for a device's sake. Then all
// headers compete for one set of the cache, and each costs a translation.
bool PacketPool::CreatePacked() {
  pool_.reset(rte_mempool_create_empty("packets", buffers_, sizeof(rte_mbuf) + buffer_size_,
                                       kCached, sizeof(rte_pktmbuf_pool_private), SOCKET_ID_ANY,
                                       RTE_MEMPOOL_F_NO_IOVA_CONTIG));
  if (!pool_) return false;
  const size_t bytes =
      (buffers_ + 1) * (pool_->header_size + pool_->elt_size + pool_->trailer_size);
  memory_ = Pages(bytes);
  int result = rte_mempool_set_ops_byname(get(), rte_mbuf_best_mempool_ops(), nullptr);
  if (result == 0) {
    result = rte_mempool_populate_iova(get(), static_cast<char*>(memory_.data()), RTE_BAD_IOVA,
                                       bytes, nullptr, nullptr);
  }
  if (result != static_cast<int>(buffers_)) {
    rte_errno = result < 0 ? -result : ENOMEM;
    return false;
  }
  rte_pktmbuf_pool_init(get(), nullptr);
  rte_mempool_obj_iter(get(), rte_pktmbuf_init, nullptr);
  return true;
}

Status PacketPool::Create() {
  if (!packed_)
    pool_.reset(
        rte_pktmbuf_pool_create("packets", buffers_, kCached, 0, buffer_size_, SOCKET_ID_ANY));
  if (packed_ ? CreatePacked() : pool_ != nullptr) return OkStatus();
  return Failed("cannot make {} packet buffers: {}", buffers_, rte_strerror(rte_errno));
}

}  // namespace roost
