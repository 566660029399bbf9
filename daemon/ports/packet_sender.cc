#include "daemon/ports/packet_sender.h"

#include <linux/if_packet.h>
#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <cerrno>

#include "daemon/ports/socket_option.h"
#include "lib/base/isa.h"
#include "lib/net/offload.h"

namespace roost {
namespace {

class Outgoing {
 public:
  static constexpr size_t kMost = 2 * kBurst;

  Outgoing(std::span<rte_mbuf*> packets, bool may_merge) : packets_(packets) {
    for (firsts_[0] = 0; firsts_[count_] < packets.size(); ++count_)
      firsts_[count_ + 1] = firsts_[count_] + AddFrame(packets.subspan(firsts_[count_]), may_merge);
  }

  // Moves the packets that are taken to `taken`, and advances it. Stops at a merged frame that is
  // refused, and returns the packets from there on.
  //
  // Any other that is refused holds none back. Each gets two tries, since a socket reports an
  // earlier event, such as its interface going down, by failing the next call.
  std::span<rte_mbuf*> Send(int socket, rte_mbuf**& taken) {
    bool has_failed = false;
    for (size_t next = 0; next < count_;) {
      const int frames = sendmmsg(socket, &messages_[next], count_ - next, MSG_DONTWAIT);
      if (frames > 0) {
        for (size_t i = firsts_[next]; i < firsts_[next + frames]; ++i)
          std::swap(*taken++, packets_[i]);
        next += frames;
      } else if (errno == EAGAIN) {
        break;
      } else if (offloads_[next].is_merged()) {
        return packets_.subspan(firsts_[next]);
      } else if (has_failed) {
        ++next;
      }
      has_failed = frames <= 0 && !has_failed;
    }
    return {};
  }

 private:
  void AddPart(Bytes part) {
    parts_[part_count_++] = {const_cast<uint8_t*>(part.data()), part.size()};
  }

  // Returns how many packets the frame holds.
  size_t AddFrame(std::span<rte_mbuf* const> packets, bool may_merge) {
    const size_t first_part = part_count_;
    Offload& offload = offloads_[count_] = {};
    AddPart(BytesOf(offload));
    size_t joined = 1;
    if (may_merge && (packets[0]->ol_flags & kWasMerged) != 0) {
      Merger merger(FrameBytes(packets[0]));
      while (joined < packets.size() && (packets[joined]->ol_flags & kWasMerged) != 0 &&
             merger.Add(FrameBytes(packets[joined]))) {
        ++joined;
      }
      if (joined > 1) {
        offload = merger.WriteHeaders(headers_[count_]);
        AddPart(Bytes(headers_[count_]).first(offload.header_size));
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

bool PacketSender::Start() const {
  return SetSocketOption(socket_, SOL_PACKET, PACKET_QDISC_BYPASS, 1);
}

// On this way Linux refuses a merged frame that the device cannot cut. Trying costs as much as
// sending, so it is rare after a refusal.
size_t PacketSender::Send(std::span<rte_mbuf*> packets) {
  constexpr size_t kBurstsBetweenTries = 1000;
  packets = packets.first(std::min(packets.size(), Outgoing::kMost));
  rte_mbuf** taken = packets.data();
  if (bursts_until_merging_ != 0) --bursts_until_merging_;
  const std::span<rte_mbuf*> rest =
      Outgoing(packets, bursts_until_merging_ == 0).Send(socket_, taken);
  if (!rest.empty()) {
    bursts_until_merging_ = kBurstsBetweenTries;
    Outgoing(rest, false).Send(socket_, taken);
  }
  return taken - packets.data();
}

}  // namespace roost
