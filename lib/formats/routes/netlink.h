// What Linux says over routing netlink.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "lib/route/route.h"

namespace roost {

struct KernelHop {
  bool operator==(const KernelHop&) const = default;

  std::optional<IpAddress> via;
  uint32_t interface = 0;
  uint32_t weight = 1;
  uint32_t object = 0;  // A next-hop object that stands in for the first two.
  bool dead = false;    // Linux does not use it.
  bool onlink = false;
};

struct KernelMessage {
  enum Kind : uint8_t {
    kRoute,
    kNextHop,
    kLink,
    kAddress,
    kNeighbour,
    kPolicy,  // Of `ip rule`: its table and its source.
    kEnd,     // Of a dump.
  };

  Kind kind = kEnd;
  bool removed = false;
  bool replaces = false;
  bool alone = false;        // The route is new, and no other has its prefix and metric.
  bool interrupted = false;  // The dump of which this is part is not consistent.

  // False for a route that Roost cannot follow, such as `throw` or one with an encapsulation.
  bool plain = true;
  // It is only for some sources or one TOS. Linux tries it first, so it is given the metric 0.
  bool selective = false;

  uint8_t protocol = 0;  // Who has added the address.

  uint32_t id = 0;          // The route's table, the next-hop object's number, or the link's index.
  uint32_t link_state = 0;  // Which of IFF_UP and IFF_RUNNING it has.
  int error = 0;
  IpPrefix prefix;                      // Or the neighbour's address, or the link's.
  std::optional<MacAddress> permanent;  // The neighbour's, if it is.
  uint32_t metric = 0;
  uint32_t mtu = 0;
  RouteType type = RouteType::kUnicast;
  std::vector<KernelHop> hops;
  std::vector<std::string> names;  // The link's own, and then its alternative ones.
};

// Passes over messages of other kinds.
StatusOr<std::vector<KernelMessage>> ParseNetlink(Bytes datagram);

}  // namespace roost
