// Ethernet addresses, VLAN tag, fragmentation and transmission. Each thread that
// sends has its own.
#pragma once

#include <array>
#include <cstdint>
#include <cstring>
#include <optional>
#include <span>
#include <vector>

#include "daemon/dataplane/dataplane.h"

namespace roost {

class Output {
  struct Queue {
    std::optional<uint16_t> own;  // The device's queue, if this thread has one.
    uint32_t size = 0;
    uint64_t bytes = 0;
    std::array<rte_mbuf*, 2 * kBurst + 1> packets;
  };

 public:
  // Queues up to a burst of untagged frames whose addresses are written. It keeps
  // the queue's end in registers, so nothing else may use the output while it lasts.
  class Cursor {
   public:
    Cursor(Output& output, PortId port) : queue_(output.queues_[port]) {
      if (queue_.size > kBurst) [[unlikely]]
        output.Flush(port);
      end_ = &queue_.packets[queue_.size];
      bytes_ = queue_.bytes;
    }
    Cursor(const Cursor&) = delete;
    ~Cursor() {
      queue_.size = end_ - queue_.packets.data();
      queue_.bytes = bytes_;
    }

    void Add(rte_mbuf* packet, size_t bytes) {
      *end_++ = packet;
      bytes_ += bytes;
    }
    void AddBurst(std::span<rte_mbuf* const, kBurst> packets, size_t bytes) {
      std::memcpy(end_, packets.data(), packets.size_bytes());
      end_ += kBurst;
      bytes_ += bytes;
    }

   private:
    Queue& queue_;
    rte_mbuf** end_;
    uint64_t bytes_;
  };

  // `thread` is a worker's number, or dataplane.workers() for the control thread.
  Output(Dataplane& dataplane, size_t thread);

  // Each of these three takes its packets.

  // The frame must fit the link.
  void Send(rte_mbuf* packet, const Link& link, const MacAddress& to) {
    EthernetHeader& ethernet = EthernetOf(packet);
    ethernet.destination = to;
    ethernet.source = link.mac;
    SendFrame(packet, link);
  }

  // Leaves the addresses as they are.
  void SendFrame(rte_mbuf* packet, const Link& link) {
    if (link.vlan != 0 && !Tag(packet, link)) [[unlikely]]
      return;
    Queue& queue = queues_[link.port];
    queue.packets[queue.size++] = packet;
    queue.bytes += packet->pkt_len;
    if (queue.size > kBurst) [[unlikely]]
      Flush(link.port);
  }

  // Fragments an IPv4 packet that does not fit.
  void SendOrFragment(rte_mbuf* packet, const Link& link, const MacAddress& to);

  // A frame with room for `size` bytes behind its header; null, and counted, if there is no buffer.
  rte_mbuf* NewFrame(uint16_t type, size_t size);

  void Flush() {
    // From the last, since a bond fills its members' queues.
    for (size_t port = queues_.size(); port-- > 0;) {
      if (queues_[port].size != 0) Flush(port);
    }
  }

  // Sends what other threads have handed off to this one. Returns how many that were.
  size_t SendHandedOff();

 private:
  bool Tag(rte_mbuf* packet, const Link& link);
  void Flush(PortId port);
  void Distribute(const Port& bond, std::span<rte_mbuf*> packets);
  void Transmit(PortId port, std::span<rte_mbuf*> packets, uint64_t bytes);
  void DropAll(std::span<rte_mbuf*> packets, Drop reason, PortId port);

  Dataplane& dataplane_;
  Counters& counters_;
  std::vector<Queue> queues_;
  std::vector<PortId> drained_;
};

}  // namespace roost
