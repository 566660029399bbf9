#include "daemon/ports/packet_receiver.h"

#include <sys/mman.h>
#include <sys/socket.h>

#include <algorithm>
#include <cerrno>
#include <cstring>

#include "daemon/ports/packet_sender.h"
#include "daemon/ports/socket_option.h"

namespace roost {

PacketReceiver::~PacketReceiver() {
  if (ring_ != nullptr) munmap(ring_, room_ * kDescriptors);
}

bool PacketReceiver::Start(bool with_ring) {
  const auto set = [&](int option, const auto& value) {
    return SetSocketOption(socket_, SOL_PACKET, option, value);
  };
  if (!set(PACKET_AUXDATA, 1)) return false;
  if (!with_ring) return true;
  constexpr uint32_t kInBlock = 8;  // A block is whole pages.
  const auto place = static_cast<uint32_t>(room_);
  const tpacket_req request = {kInBlock * place, kDescriptors / kInBlock, place, kDescriptors};
  if (!set(PACKET_VERSION, int{TPACKET_V2}) || !set(PACKET_COPY_THRESH, 1) ||
      !set(PACKET_RX_RING, request))
    return false;
  void* const ring =
      mmap(nullptr, room_ * kDescriptors, PROT_READ | PROT_WRITE, MAP_SHARED, socket_, 0);
  if (ring != MAP_FAILED) ring_ = static_cast<uint8_t*>(ring);
  return ring_ != nullptr;
}

tpacket2_hdr& PacketReceiver::Place() const {
  return HeaderAt<tpacket2_hdr>(ring_ + taken.Read() % kDescriptors * room_);
}

void PacketReceiver::LeavePlace() {
  if (!std::exchange(holds_place_, false)) return;
  __atomic_store_n(&Place().tp_status, TP_STATUS_KERNEL, __ATOMIC_RELEASE);
  taken.Add();
}

void PacketReceiver::NoteTag(uint32_t status, uint16_t type, uint16_t control) {
  tag_.reset();
  if ((status & TP_STATUS_VLAN_VALID) != 0) tag_ = {type, control};
}

bool PacketReceiver::TakeFromSocket() {
  std::array<iovec, 2> parts = {{{&offload_, sizeof(offload_)}, {copy_.data(), copy_.size()}}};
  alignas(cmsghdr) std::array<uint8_t, CMSG_SPACE(sizeof(tpacket_auxdata))> control = {};
  msghdr message = {nullptr, 0, parts.data(), parts.size(), control.data(), control.size()};
  ssize_t size = recvmsg(socket_, &message, MSG_DONTWAIT);
  // A socket reports once that its interface has been down.
  if (size < 0 && errno == ENETDOWN) size = recvmsg(socket_, &message, MSG_DONTWAIT);
  if (size < 0 && (errno != EAGAIN || holds_place_)) lost.Add();
  if (std::cmp_less_equal(size, sizeof(offload_))) return false;
  const auto about = LoadRaw<tpacket_auxdata>(&control[CMSG_LEN(0)]);
  NoteTag(about.tp_status, about.tp_vlan_tpid, about.tp_vlan_tci);
  frame_ = Bytes(copy_).first(size - sizeof(offload_));
  is_whole_ = frame_.size() == about.tp_len;
  return true;
}

void PacketReceiver::TakeFromRing() {
  const tpacket2_hdr& place = Place();
  holds_place_ = true;
  if ((place.tp_status & TP_STATUS_COPY) != 0) {
    TakeFromSocket();
    return;
  }
  const Bytes frame(BytesOf(place).data() + place.tp_mac, place.tp_snaplen);
  offload_ = LoadRaw<Offload>(frame.data() - sizeof(Offload));
  NoteTag(place.tp_status, place.tp_vlan_tpid, place.tp_vlan_tci);
  is_whole_ = frame.size() == place.tp_len;
  if (is_whole_) {
    frame_ = frame;
  } else {
    lost.Add();  // The socket was full.
  }
}

bool PacketReceiver::TakeFrame() {
  if (ring_ == nullptr) TakeFromSocket();
  // Pairs with the kernel's store of the status.
  while (ring_ != nullptr && frame_.empty() &&
         (__atomic_load_n(&Place().tp_status, __ATOMIC_ACQUIRE) & TP_STATUS_USER) != 0) {
    TakeFromRing();
    if (frame_.empty()) LeavePlace();
  }
  if (frame_.empty()) return false;
  // One that cannot be cut goes on as it is, and the worker finds it truncated.
  if (offload_.is_merged()) segments_ = Segments(frame_, offload_);
  if (segments_.longest() > room_) segments_ = {};
  if (!segments_.empty()) frame_ = {};
  return true;
}

void PacketReceiver::Fill(rte_mbuf& packet) {
  uint8_t* const to = FrameOf(&packet);
  size_t size = std::min(frame_.size(), room_);
  if (segments_.empty()) {
    std::memcpy(to, frame_.data(), size);
    if (offload_.is_unfinished() && is_whole_ && size == frame_.size())
      FinishChecksum({to, size}, offload_);
    frame_ = {};
  } else {
    size = segments_.CutNext(to);
    packet.ol_flags = kWasMerged;
  }
  if (segments_.empty()) LeavePlace();
  if (tag_ && size >= sizeof(EthernetHeader)) {
    constexpr size_t kAddresses = offsetof(EthernetHeader, type);
    std::memmove(to - sizeof(*tag_), to, kAddresses);
    StoreRaw(to - sizeof(*tag_) + kAddresses, *tag_);
    packet.data_off -= sizeof(*tag_);
    size += sizeof(*tag_);
  }
  packet.pkt_len = packet.data_len = size;
}

}  // namespace roost
