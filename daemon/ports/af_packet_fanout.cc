// DPDK's af_packet driver always asks the kernel to reassemble IPv4 fragments before it delivers
// them, and has no argument against it. A router must forward fragments as they come, and the
// reassembled datagram would not fit a buffer. The flag cannot be changed once it is set, so the
// program supplies the setsockopt that the driver calls, and takes that one flag out.
#include <linux/if_packet.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <cstdint>
#include <cstring>

// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name,readability-identifier-naming)
extern "C" [[gnu::visibility("default")]] int setsockopt(int socket, int level, int name,
                                                         const void* value,
                                                         socklen_t size) noexcept {
  uint32_t fanout = 0;
  if (level == SOL_PACKET && name == PACKET_FANOUT && size == sizeof(fanout)) {
    std::memcpy(&fanout, value, size);
    fanout &= ~(uint32_t{PACKET_FANOUT_FLAG_DEFRAG} << 16);
    value = &fanout;
  }
  return static_cast<int>(syscall(SYS_setsockopt, socket, level, name, value, size));
}
