// A routing netlink socket that never blocks.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "lib/base/status.h"
#include "lib/net/address.h"

struct mnl_socket;

namespace roost {

class NetlinkSocket {
 public:
  static StatusOr<NetlinkSocket> Open();

  // To changes of links, addresses, routes and next hops.
  Status Subscribe();

  Status RequestRoutes(uint8_t family, uint32_t table);
  Status RequestNextHops();
  Status AddAddress(int interface, const IpPrefix& address);

  // The next datagram, valid until the next call; empty if none waits. kDataLoss means that the
  // kernel has dropped messages.
  StatusOr<Bytes> Receive();

  int descriptor() const;

 private:
  struct Close {
    void operator()(mnl_socket* socket) const;
  };

  Status Send();

  std::unique_ptr<mnl_socket, Close> socket_;
  std::vector<uint8_t> buffer_;
};

}  // namespace roost
