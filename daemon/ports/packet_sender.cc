#include "daemon/ports/packet_sender.h"

#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <cerrno>

#include "lib/base/isa.h"
#include "lib/net/offload.h"

namespace roost {
namespace {

class Outgoing {
 public:
  static constexpr size_t kMost = 2 * kBurst;

  explicit Outgoing(std::span<rte_mbuf*> packets) : packets_(packets) {
    for (firsts_[0] = 0; firsts_[count_] < packets.size(); ++count_)
      firsts_[count_ + 1] = firsts_[count_] + AddFrame(packets.subspan(firsts_[count_]));
  }

  // A frame that is refused holds no other back. Each gets two tries, since a socket reports an
  // earlier event, such as its interface going down, by failing the next call.
  size_t Send(int socket) {
    size_t sent = 0;
    bool has_failed = false;
    for (size_t next = 0; next < count_;) {
      const int taken = sendmmsg(socket, &messages_[next], count_ - next, MSG_DONTWAIT);
      if (taken > 0) {
        for (size_t i = firsts_[next]; i < firsts_[next + taken]; ++i)
          std::swap(packets_[sent++], packets_[i]);
        next += taken;
      } else if (errno == EAGAIN) {
        break;
      } else if (has_failed) {
        ++next;
      }
      has_failed = taken <= 0 && !has_failed;
    }
    return sent;
  }

 private:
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

  std::span<rte_mbuf*> packets_;
  size_t count_ = 0;
  size_t part_count_ = 0;
  std::array<size_t, kMost + 1> firsts_;  // The first packet of each frame.
  std::array<mmsghdr, kMost> messages_;
  std::array<iovec, 2 * kMost> parts_;
  std::array<Offload, kMost> offloads_;
  std::array<std::array<uint8_t, Merger::kMostHeaders>, kMost> headers_;
};

}  // namespace

size_t SendPackets(int socket, std::span<rte_mbuf*> packets) {
  return Outgoing(packets.first(std::min(packets.size(), Outgoing::kMost))).Send(socket);
}

}  // namespace roost
