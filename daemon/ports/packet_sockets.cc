#include "daemon/ports/packet_sockets.h"

#include <linux/filter.h>
#include <linux/if_ether.h>
#include <sys/socket.h>

#include <cerrno>
#include <cstring>

#include "daemon/ports/packet_receiver.h"
#include "daemon/ports/packet_sender.h"
#include "daemon/ports/socket_option.h"
#include "lib/base/file_descriptor.h"

namespace roost {

struct PacketSockets::Queue {
  explicit Queue(rte_mempool* buffers) : pool(buffers), receiver(socket.get(), RoomOf(buffers)) {}

  // These four leave the cause of a failure in errno.

  template <typename Value>
  bool Set(int level, int option, const Value& value) const {
    return SetSocketOption(socket.get(), level, option, value);
  }

  // It takes no frame before Admit, since until it has joined the others it would get all.
  bool Bind(int interface, bool with_ring) {
    constexpr int kBufferBytes = 4 << 20;
    if (!socket) return false;
    // In a user namespace, only what the system's limits allow.
    if (!Set(SOL_SOCKET, SO_RCVBUFFORCE, kBufferBytes)) Set(SOL_SOCKET, SO_RCVBUF, kBufferBytes);
    if (!Set(SOL_SOCKET, SO_SNDBUFFORCE, kBufferBytes)) Set(SOL_SOCKET, SO_SNDBUF, kBufferBytes);
    sock_filter refuse = {BPF_RET | BPF_K, 0, 0, 0};
    const sockaddr_ll address = {AF_PACKET, SwapBytes<uint16_t>(ETH_P_ALL), interface};
    return Set(SOL_PACKET, PACKET_VNET_HDR, 1) && receiver.Start(with_ring) && sender.Start() &&
           Set(SOL_SOCKET, SO_ATTACH_FILTER, sock_fprog{1, &refuse}) &&
           bind(socket.get(), reinterpret_cast<const sockaddr*>(&address), sizeof(address)) == 0;
  }

  // Shares the interface's flows with the first queue, which starts the group.
  bool Join(const Queue& first) const {
    if (&first == this)
      return Set(SOL_PACKET, PACKET_FANOUT,
                 (PACKET_FANOUT_HASH | PACKET_FANOUT_FLAG_UNIQUEID) << 16);
    uint32_t group = 0;
    socklen_t size = sizeof(group);
    return getsockopt(first.socket.get(), SOL_PACKET, PACKET_FANOUT, &group, &size) == 0 &&
           Set(SOL_PACKET, PACKET_FANOUT, (group & 0xffff) | PACKET_FANOUT_HASH << 16);
  }

  bool Admit() const { return Set(SOL_SOCKET, SO_DETACH_FILTER, 0); }

  void ReadKernelsCounts() {
    const SocketCounts counts = TakeSocketCounts(socket.get());
    accepted += counts.accepted;
    dropped += counts.dropped;
  }

  struct Traffic {
    void Add(std::span<rte_mbuf* const> moved) {
      packets.Add(moved.size());
      for (const rte_mbuf* const packet : moved) bytes.Add(packet->pkt_len);
    }

    Counter packets;
    Counter bytes;
  };

  FileDescriptor socket{::socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC, 0)};
  rte_mempool* pool;
  PacketReceiver receiver;
  PacketSender sender{socket.get()};
  Traffic received;
  Traffic sent;
  Counter refused;
  Counter no_buffer;

  // The control thread's.
  uint64_t accepted = 0;
  uint64_t dropped = 0;

  // Those two, if the ring was empty at the last look.
  std::optional<std::pair<uint64_t, uint64_t>> when_empty;
};

PacketSockets::PacketSockets() = default;
PacketSockets::~PacketSockets() = default;

Status PacketSockets::Open(int interface, uint16_t queues, rte_mempool* pool) {
  std::vector<std::unique_ptr<Queue>> opened;
  while (opened.size() < queues) {
    Queue& queue = *opened.emplace_back(std::make_unique<Queue>(pool));
    if (!queue.Bind(interface, with_rings_) || (queues > 1 && !queue.Join(*opened[0])))
      return Failed("cannot open a packet socket: {}", std::strerror(errno));
  }
  for (const auto& queue : opened) {
    if (!queue->Admit()) return Failed("cannot start a packet socket: {}", std::strerror(errno));
  }
  queues_ = std::move(opened);
  return OkStatus();
}

size_t PacketSockets::Receive(uint16_t queue, std::span<rte_mbuf*> packets) {
  Queue& own = *queues_[queue];
  size_t count = 0;
  for (; count < packets.size() && own.receiver.Poll(); ++count) {
    packets[count] = rte_pktmbuf_alloc(own.pool);
    if (packets[count] == nullptr) {
      own.no_buffer.Add();
      break;
    }
    own.receiver.Fill(*packets[count]);
  }
  if (count != 0) own.received.Add(packets.first(count));
  return count;
}

size_t PacketSockets::Transmit(uint16_t queue, std::span<rte_mbuf*> packets) {
  Queue& own = *queues_[queue];
  const size_t count = own.sender.Send(packets);
  own.sent.Add(packets.first(count));
  own.refused.Add(packets.size() - count);
  rte_pktmbuf_free_bulk(packets.data(), count);
  return count;
}

bool PacketSockets::GiveUpRingsIfStuck() {
  if (!with_rings_) return false;
  for (const auto& queue : queues_) {
    const uint64_t taken = queue->receiver.taken.Read();
    queue->ReadKernelsCounts();
    if (queue->when_empty && queue->when_empty->first == queue->accepted &&
        queue->when_empty->second != queue->dropped) {
      with_rings_ = false;
    }
    queue->when_empty.reset();
    if (taken == queue->accepted) queue->when_empty = {queue->accepted, queue->dropped};
  }
  return !with_rings_;
}

uint64_t PacketSockets::ReadMissed() {
  uint64_t missed = 0;
  for (const auto& queue : queues_) {
    queue->ReadKernelsCounts();
    missed += queue->dropped + queue->receiver.lost.Read();
  }
  return missed;
}

// Under the names that DPDK gives every device's.
Device::Statistics PacketSockets::ReadStatistics() const {
  Device::Statistics statistics;
  const auto add = [&](const char* name, const auto& counter_of) {
    uint64_t total = 0;
    for (const auto& queue : queues_) total += counter_of(*queue).Read();
    statistics.emplace_back(name, total);
  };
  add("rx_good_packets", [](const Queue& queue) -> auto& { return queue.received.packets; });
  add("tx_good_packets", [](const Queue& queue) -> auto& { return queue.sent.packets; });
  add("rx_good_bytes", [](const Queue& queue) -> auto& { return queue.received.bytes; });
  add("tx_good_bytes", [](const Queue& queue) -> auto& { return queue.sent.bytes; });
  add("rx_missed_errors", [](const Queue& queue) -> auto& { return queue.receiver.lost; });
  add("tx_errors", [](const Queue& queue) -> auto& { return queue.refused; });
  add("rx_mbuf_allocation_errors", [](const Queue& queue) -> auto& { return queue.no_buffer; });
  return statistics;
}

}  // namespace roost
