// The driver has no arguments for these changes, and does not show its sockets. So the program
// supplies the setsockopt that the driver calls.
#include "daemon/ports/af_packet_socket.h"

#include <linux/filter.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <cstdint>
#include <cstring>

namespace {

int SetOption(int socket, int level, int name, const void* value, socklen_t size) {
  return static_cast<int>(syscall(SYS_setsockopt, socket, level, name, value, size));
}

// Linux takes a frame's outer tag off, and the driver puts it back as 802.1Q whatever it was. So a
// frame with another tag is cut to a length that no whole frame has.
int CutOtherTags(int socket) {
  constexpr uint32_t kCutLength = 12;
  constexpr auto kAncillary = static_cast<uint32_t>(SKF_AD_OFF);
  std::array<sock_filter, 6> code = {{
      {BPF_LD | BPF_W | BPF_ABS, 0, 0, kAncillary + SKF_AD_VLAN_TAG_PRESENT},
      {BPF_JMP | BPF_JEQ | BPF_K, 2, 0, 0},
      {BPF_LD | BPF_W | BPF_ABS, 0, 0, kAncillary + SKF_AD_VLAN_TPID},
      {BPF_JMP | BPF_JEQ | BPF_K, 0, 1, ETH_P_8021Q},
      {BPF_RET | BPF_K, 0, 0, UINT32_MAX},
      {BPF_RET | BPF_K, 0, 0, kCutLength},
  }};
  const sock_fprog program = {code.size(), code.data()};
  return SetOption(socket, SOL_SOCKET, SO_ATTACH_FILTER, &program, sizeof(program));
}

}  // namespace

// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name,readability-identifier-naming)
extern "C" [[gnu::visibility("default")]] int setsockopt(int socket, int level, int name,
                                                         const void* value,
                                                         socklen_t size) noexcept {
  // No frame reaches the ring before the filter.
  if (level == SOL_PACKET && name == PACKET_RX_RING &&
      roost::af_packet::opened_sockets != nullptr) {
    if (CutOtherTags(socket) != 0) return -1;
    roost::af_packet::opened_sockets->push_back(socket);
  }

  // The driver asks the kernel to reassemble IPv4 fragments, which cannot be undone later. A router
  // must forward them as they come, and the datagram would not fit a buffer.
  uint32_t fanout = 0;
  if (level == SOL_PACKET && name == PACKET_FANOUT && size == sizeof(fanout)) {
    std::memcpy(&fanout, value, size);
    fanout &= ~(uint32_t{PACKET_FANOUT_FLAG_DEFRAG} << 16);
    value = &fanout;
  }
  return SetOption(socket, level, name, value, size);
}
