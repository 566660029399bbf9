#include "daemon/ports/packet_sockets.h"

#include <linux/filter.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <sys/mman.h>
#include <sys/socket.h>

#include <array>
#include <cerrno>
#include <cstring>

#include "lib/base/counter.h"
#include "lib/base/file_descriptor.h"
#include "lib/base/isa.h"
#include "lib/net/offload.h"

namespace roost {
namespace {

// Marks a packet that was cut from a merged frame here. No card is asked to merge, so none sets it.
constexpr uint64_t kWasMerged = RTE_MBUF_F_RX_LRO;

// What one call gives the kernel.
class Outgoing {
 public:
  // Takes as many of the packets as it has room for.
  explicit Outgoing(std::span<rte_mbuf* const> packets) {
    packets = packets.first(std::min(packets.size(), kMost));
    for (firsts_[0] = 0; firsts_[count_] < packets.size(); ++count_)
      firsts_[count_ + 1] = firsts_[count_] + AddFrame(packets.subspan(firsts_[count_]));
  }

  size_t packets() const { return firsts_[count_]; }

  // Returns how many packets it sent.
  size_t Send(int socket) {
    int sent = sendmmsg(socket, messages_.data(), count_, MSG_DONTWAIT);
    // A socket reports once that its interface has been down.
    if (sent < 0 && errno == ENETDOWN)
      sent = sendmmsg(socket, messages_.data(), count_, MSG_DONTWAIT);
    return firsts_[std::max(sent, 0)];
  }

 private:
  static constexpr size_t kMost = 2 * kBurst;

  void AddPart(Bytes part) {
    parts_[part_count_++] = {const_cast<uint8_t*>(part.data()), part.size()};
  }

  // Returns how many packets the frame holds.
  size_t AddFrame(std::span<rte_mbuf* const> packets) {
    const size_t first_part = part_count_;
    Offload& offload = offloads_[count_] = {};
    AddPart(BytesOf(offload));
    size_t joined = 1;
    if ((packets[0]->ol_flags & kWasMerged) != 0) {
      Merger merger(FrameBytes(packets[0]));
      while (joined < packets.size() && (packets[joined]->ol_flags & kWasMerged) != 0 &&
             merger.Add(FrameBytes(packets[joined]))) {
        ++joined;
      }
      if (joined > 1) {
        offload = merger.WriteHeaders(headers_[count_]);
        AddPart(Bytes(headers_[count_]).first(merger.headers()));
      }
    }
    for (const rte_mbuf* const packet : packets.first(joined))
      AddPart(FrameBytes(packet).subspan(offload.header_size));
    messages_[count_] = {{.msg_iov = &parts_[first_part], .msg_iovlen = part_count_ - first_part}};
    return joined;
  }

  size_t count_ = 0;
  size_t part_count_ = 0;
  std::array<size_t, kMost + 1> firsts_;  // The first packet of each frame.
  std::array<mmsghdr, kMost> messages_;
  std::array<iovec, 2 * kMost> parts_;
  std::array<Offload, kMost> offloads_;
  std::array<std::array<uint8_t, Merger::kMostHeaders>, kMost> headers_;
};

}  // namespace

// Frames arrive in a ring, which costs no call to poll. One that is too long for its place there
// also waits whole in the socket.
class PacketSockets::Queue {
 public:
  explicit Queue(rte_mempool* pool) : pool_(pool), room_(RoomOf(pool)) {}
  Queue(const Queue&) = delete;
  ~Queue() {
    if (ring_ != MAP_FAILED) munmap(ring_, room_ * kDescriptors);
  }

  // These three leave the cause of a failure in errno.

  // It takes no frame before Admit, since until it has joined the others it would get all.
  bool Open(int interface) {
    sock_filter refuse = {BPF_RET | BPF_K, 0, 0, 0};
    constexpr int kOn = 1;
    constexpr int kBufferBytes = 4 << 20;
    constexpr uint32_t kInBlock = 8;  // A block is whole pages.
    const auto frame = static_cast<uint32_t>(room_);
    const tpacket_req request = {kInBlock * frame, kDescriptors / kInBlock, frame, kDescriptors};
    socket_ = FileDescriptor(socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC, 0));
    if (!socket_ || !Set(PACKET_VERSION, int{TPACKET_V2}) || !Set(PACKET_VNET_HDR, kOn) ||
        !Set(PACKET_COPY_THRESH, kOn) || !Set(PACKET_RX_RING, request) ||
        !Set(SO_ATTACH_FILTER, sock_fprog{1, &refuse}, SOL_SOCKET)) {
      return false;
    }
    // In a user namespace, only what the system's limits allow.
    if (!Set(SO_RCVBUFFORCE, kBufferBytes, SOL_SOCKET)) Set(SO_RCVBUF, kBufferBytes, SOL_SOCKET);
    if (!Set(SO_SNDBUFFORCE, kBufferBytes, SOL_SOCKET)) Set(SO_SNDBUF, kBufferBytes, SOL_SOCKET);
    ring_ =
        mmap(nullptr, room_ * kDescriptors, PROT_READ | PROT_WRITE, MAP_SHARED, descriptor(), 0);
    const sockaddr_ll address = {AF_PACKET, SwapBytes<uint16_t>(ETH_P_ALL), interface};
    return ring_ != MAP_FAILED &&
           bind(descriptor(), reinterpret_cast<const sockaddr*>(&address), sizeof(address)) == 0;
  }

  // Shares the interface's flows with the first queue, which starts the group.
  bool Join(const Queue& first) const {
    if (&first == this)
      return Set(PACKET_FANOUT, (PACKET_FANOUT_HASH | PACKET_FANOUT_FLAG_UNIQUEID) << 16);
    uint32_t group = 0;
    socklen_t size = sizeof(group);
    return getsockopt(first.descriptor(), SOL_PACKET, PACKET_FANOUT, &group, &size) == 0 &&
           Set(PACKET_FANOUT, (group & 0xffff) | PACKET_FANOUT_HASH << 16);
  }

  bool Admit() const { return Set(SO_DETACH_FILTER, 0, SOL_SOCKET); }

  size_t Receive(std::span<rte_mbuf*> packets) {
    size_t count = 0;
    uint64_t bytes = 0;
    // Pairs with the kernel's store of the status.
    while (count < packets.size() &&
           (!segments_.empty() ||
            (__atomic_load_n(&Place().tp_status, __ATOMIC_ACQUIRE) & TP_STATUS_USER) != 0)) {
      rte_mbuf* const packet = rte_pktmbuf_alloc(pool_);
      if (packet == nullptr) {
        no_buffer.Add();
        break;
      }
      if (!Fill(*packet)) {
        rte_pktmbuf_free(packet);
        lost.Add();
        continue;
      }
      bytes += packet->pkt_len;
      packets[count++] = packet;
    }
    if (count != 0) received.Add(count, bytes);
    return count;
  }

  size_t Transmit(std::span<rte_mbuf*> packets) {
    size_t count = 0;
    for (bool has_room = true; has_room && count < packets.size();) {
      Outgoing outgoing(packets.subspan(count));
      const size_t taken = outgoing.Send(descriptor());
      has_room = taken == outgoing.packets();
      count += taken;
    }
    uint64_t bytes = 0;
    for (const rte_mbuf* const packet : packets.first(count)) bytes += packet->pkt_len;
    sent.Add(count, bytes);
    refused.Add(packets.size() - count);
    rte_pktmbuf_free_bulk(packets.data(), count);
    return count;
  }

  int descriptor() const { return socket_.get(); }

  struct Traffic {
    void Add(uint64_t more_packets, uint64_t more_bytes) {
      packets.Add(more_packets);
      bytes.Add(more_bytes);
    }

    Counter packets;
    Counter bytes;
  };
  Traffic received;
  Traffic sent;
  Counter lost;  // Merged frames that found a place in the ring, and none in the socket.
  Counter refused;
  Counter no_buffer;

 private:
  template <typename Value>
  bool Set(int option, const Value& value, int level = SOL_PACKET) const {
    return setsockopt(descriptor(), level, option, &value, sizeof(value)) == 0;
  }

  tpacket2_hdr& Place() const {
    return HeaderAt<tpacket2_hdr>(static_cast<uint8_t*>(ring_) + next_ * room_);
  }

  // With the next segment or the next frame. False if that has been lost.
  bool Fill(rte_mbuf& packet) {
    uint8_t* const to = FrameOf(&packet);
    size_t size = segments_.empty() ? TakeFrame(to) : 0;
    if (!segments_.empty()) {
      size = segments_.CutNext(to);
      packet.ol_flags = kWasMerged;
    }
    if (size == 0) return false;
    if (tag_ && size >= sizeof(EthernetHeader)) {
      constexpr size_t kAddresses = offsetof(EthernetHeader, type);
      std::memmove(to - sizeof(*tag_), to, kAddresses);
      StoreRaw(to - sizeof(*tag_) + kAddresses, *tag_);
      packet.data_off -= sizeof(*tag_);
      size += sizeof(*tag_);
    }
    packet.pkt_len = packet.data_len = size;
    return true;
  }

  // Copies as much of it as fits and returns that length, unless it leaves its segments.
  size_t TakeFrame(uint8_t* to) {
    tpacket2_hdr& place = Place();
    Bytes frame(BytesOf(place).data() + place.tp_mac, place.tp_snaplen);
    const auto offload = LoadRaw<Offload>(frame.data() - sizeof(Offload));
    const bool waits_whole = (place.tp_status & TP_STATUS_COPY) != 0;
    const bool is_lost = offload.is_merged() && !waits_whole && frame.size() < place.tp_len;
    tag_.reset();
    if ((place.tp_status & TP_STATUS_VLAN_VALID) != 0)
      tag_ = {place.tp_vlan_tpid, place.tp_vlan_tci};
    if (waits_whole) {
      frame = ReadWhole();
    } else if (offload.is_merged()) {
      std::ranges::copy(frame, whole_.begin());
      frame = Bytes(whole_).first(frame.size());
    }
    if (offload.is_merged()) segments_ = Segments(frame, offload);
    if (segments_.longest() > room_) segments_ = {};

    const size_t size = is_lost || !segments_.empty() ? 0 : std::min(frame.size(), room_);
    std::memcpy(to, frame.data(), size);
    if (offload.is_unfinished() && size == place.tp_len) FinishChecksum({to, size}, offload);
    __atomic_store_n(&place.tp_status, TP_STATUS_KERNEL, __ATOMIC_RELEASE);
    next_ = (next_ + 1) % kDescriptors;
    return size;
  }

  Bytes ReadWhole() {
    ssize_t size = recv(descriptor(), whole_.data(), whole_.size(), MSG_DONTWAIT);
    if (size < 0 && errno == ENETDOWN)
      size = recv(descriptor(), whole_.data(), whole_.size(), MSG_DONTWAIT);
    return Bytes(whole_).first(std::max<ssize_t>(size, sizeof(Offload))).subspan(sizeof(Offload));
  }

  rte_mempool* pool_;
  size_t room_;  // Of a buffer, and of a place in the ring.
  FileDescriptor socket_;
  void* ring_ = MAP_FAILED;
  size_t next_ = 0;

  // Of the frame last taken. Linux has taken its outer tag off.
  std::optional<std::array<Big<uint16_t>, 2>> tag_;
  Segments segments_;
  std::array<uint8_t, UINT16_MAX + kAroundPacket> whole_;
};

PacketSockets::PacketSockets() = default;
PacketSockets::~PacketSockets() = default;

Status PacketSockets::Open(int interface, uint16_t queues, rte_mempool* pool) {
  std::vector<std::unique_ptr<Queue>> opened;
  while (opened.size() < queues) {
    Queue& queue = *opened.emplace_back(std::make_unique<Queue>(pool));
    if (!queue.Open(interface) || (queues > 1 && !queue.Join(*opened[0])))
      return Failed("cannot open a packet socket: {}", std::strerror(errno));
  }
  for (const auto& queue : opened) {
    if (!queue->Admit()) return Failed("cannot start a packet socket: {}", std::strerror(errno));
  }
  queues_ = std::move(opened);
  dropped_by_kernel_ = 0;
  return OkStatus();
}

size_t PacketSockets::Receive(uint16_t queue, std::span<rte_mbuf*> packets) {
  return queues_[queue]->Receive(packets);
}

size_t PacketSockets::Transmit(uint16_t queue, std::span<rte_mbuf*> packets) {
  return queues_[queue]->Transmit(packets);
}

uint64_t PacketSockets::ReadMissed() {
  uint64_t lost = 0;
  for (const auto& queue : queues_) {
    dropped_by_kernel_ += TakeSocketDrops(queue->descriptor());
    lost += queue->lost.Read();
  }
  return dropped_by_kernel_ + lost;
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
  add("rx_missed_errors", [](const Queue& queue) -> auto& { return queue.lost; });
  add("tx_errors", [](const Queue& queue) -> auto& { return queue.refused; });
  add("rx_mbuf_allocation_errors", [](const Queue& queue) -> auto& { return queue.no_buffer; });
  return statistics;
}

}  // namespace roost
