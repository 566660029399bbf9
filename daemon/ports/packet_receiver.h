// Takes frames from a packet socket, as they would be on a wire.
//
// They arrive in a ring, which costs no call to poll. One that is too long for its place there also
// waits whole in the socket. Without a ring, all do.
#pragma once

#include <linux/if_packet.h>

#include <array>
#include <optional>

#include "daemon/ports/device_setup.h"
#include "daemon/ports/packet.h"
#include "lib/base/counter.h"
#include "lib/net/offload.h"

namespace roost {

class PacketReceiver {
 public:
  // `room` is that of a buffer. The socket must take virtio's headers, and outlast this.
  PacketReceiver(int socket, size_t room) : socket_(socket), room_(room) {}
  PacketReceiver(const PacketReceiver&) = delete;
  ~PacketReceiver();

  // Before the socket is bound. The cause of a failure is in errno.
  bool Start(bool with_ring);

  // Whether there is a packet for Fill.
  bool Poll() { return !segments_.empty() || !frame_.empty() || TakeFrame(); }
  void Fill(rte_mbuf& packet);

  Counter taken;  // Places of the ring.
  Counter lost;   // Frames that the kernel announced, and could not give.

 private:
  tpacket2_hdr& Place() const;
  bool TakeFrame();
  void TakeFromRing();
  bool TakeFromSocket();
  void LeavePlace();
  void NoteTag(uint32_t status, uint16_t type, uint16_t control);

  int socket_;
  size_t room_;  // Of a place in the ring too.
  uint8_t* ring_ = nullptr;

  // The frame in hand, which is one of these two. Linux has taken its outer tag off.
  Bytes frame_;
  Segments segments_;
  bool holds_place_ = false;
  bool is_whole_ = false;
  Offload offload_ = {};
  std::optional<std::array<Big<uint16_t>, 2>> tag_;

  std::array<uint8_t, UINT16_MAX + kAroundPacket> copy_;
};

}  // namespace roost
