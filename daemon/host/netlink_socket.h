// A routing netlink socket that never blocks.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "lib/base/status.h"
#include "lib/formats/routes/netlink.h"

struct mnl_socket;
struct nlmsghdr;

namespace roost {

class NetlinkSocket {
 public:
  static constexpr size_t kLargest = size_t{1} << 16;

  static StatusOr<NetlinkSocket> Open();

  // Routes bring the links, addresses and next hops on which they depend.
  enum class Topic : uint8_t { kRoutes, kNeighbours, kAddresses };
  Status Subscribe(Topic topic);

  Status RequestNeighbours();
  Status RequestRoutes(uint8_t family, uint32_t table);
  Status RequestNextHops();

  // Starts a request, to which the caller adds its attributes. `header` is the kind's own.
  template <typename Header>
  nlmsghdr* Start(uint16_t type, uint16_t flags, const Header& header) {
    return StartWith(type, flags, BytesOf(header));
  }

  // Sends that, and gives the whole answer, which Linux has ready. A failure's code is kNotFound or
  // kAlreadyExists where that is its cause.
  StatusOr<std::vector<KernelMessage>> Ask(std::string_view action);

  // The next datagram, valid until the next call; empty if none waits. kDataLoss means that the
  // kernel has dropped messages. The kernel cuts a dump into datagrams of the `most` that was
  // asked.
  StatusOr<Bytes> Receive(size_t most = kLargest);

  int descriptor() const;

 private:
  struct Close {
    void operator()(mnl_socket* socket) const;
  };

  nlmsghdr* StartWith(uint16_t type, uint16_t flags, Bytes header);
  Status Send();

  std::unique_ptr<mnl_socket, Close> socket_;
  std::vector<uint8_t> buffer_;
};

}  // namespace roost
