// What Roost asks of Linux's network, and changes in it. Each call waits for Linux's answer. To add
// what is there, or to remove what is not, succeeds. Most changes make Linux walk all its IPv6
// routes, so make none in vain.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "daemon/host/netlink_socket.h"

namespace roost {

class LinuxNetwork {
 public:
  // The `protocol` of the addresses that Roost has added.
  static constexpr uint8_t kOwnAddress = 114;

  // A policy rule. In a removal, a `source` that is left out stands for any.
  struct Policy {
    bool is_v6;
    uint32_t priority;
    uint32_t table;
    std::optional<IpAddress> source;
    bool without_default = false;  // It passes over the table's default route,
    bool without_group_0 = false;  // or the routes through interfaces that are in no group.
  };

  static StatusOr<LinuxNetwork> Open();

  StatusOr<std::vector<KernelMessage>> Links();
  StatusOr<std::vector<KernelMessage>> Addresses();
  StatusOr<std::vector<KernelMessage>> Policies(bool is_v6);

  Status SetAddress(uint32_t link, const IpPrefix& address, bool present);
  Status SetOtherName(uint32_t link, const std::string& name, bool present);
  Status SetGroup(uint32_t link, uint32_t group);
  Status RemoveLink(uint32_t link);

  Status AddDefaultRoute(bool is_v6, uint32_t table, uint32_t link);
  Status AddPolicy(const Policy& policy);
  Status RemovePolicies(const Policy& policy);  // All that match.

  // A filter of tc's on what the link receives, which packet sockets come before.
  Status SetDropOfZeroSources(uint32_t link, bool present);

 private:
  StatusOr<std::vector<KernelMessage>> Dump(bool links);
  void StartPolicy(uint16_t type, uint16_t flags, const Policy& policy);
  Status Change(std::string_view action, bool adding);

  NetlinkSocket socket_;
};

}  // namespace roost
