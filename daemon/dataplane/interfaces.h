// The ports and VLANs with their addresses. Any thread may read it. All is fixed at the start but
// the MAC addresses and MTUs, which the control thread sets and others get only from link().
#pragma once

#include <absl/container/flat_hash_map.h>

#include <algorithm>
#include <array>
#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "daemon/base/config.h"
#include "daemon/dataplane/drop.h"
#include "daemon/ports/port.h"
#include "lib/net/address_filter.h"
#include "lib/net/flow_key.h"

namespace roost {

// What a worker needs to send on an interface.
struct alignas(16) Link {
  Link Within(uint16_t route_mtu) const { return {mac, std::min(mtu, route_mtu), vlan, port}; }

  MacAddress mac;
  uint16_t mtu;
  uint16_t vlan;  // Zero: untagged.
  PortId port;
};

// A port's own interface has the port's number.
struct Interface : Link {
  bool IsOnLink(const IpAddress& address) const;
  bool Holds(const IpAddress& address) const;

  // This interface's best address for talking to `peer`.
  std::optional<IpAddress> AddressFor(const IpAddress& peer) const;

  InterfaceId id;
  std::string name;
  std::string host;
  std::string borrowed;  // The kernel interface.
  std::optional<uint16_t> stated_mtu;
  std::vector<IpPrefix> addresses;  // With a link-local one, if the MTU allows IPv6.
  SourceCheck rpf;
};

// What a packet's addresses alone decide.
struct Screening {
  enum Result : uint8_t { kForward, kLocal, kDrop };

  Result result = kForward;
  Drop reason = Drop::kMartian;
};

class Interfaces {
 public:
  Interfaces(const Config& config, std::span<const std::unique_ptr<Port>> ports);

  const std::vector<Interface>& all() const { return interfaces_; }
  const Interface& operator[](InterfaceId id) const { return interfaces_[id]; }
  Link link(InterfaceId id) const {
    Link link = {.vlan = links_[id].vlan, .port = links_[id].port};
    // The MAC address and the MTU are one word, which orders nothing.
    StoreRaw(&link,
             __atomic_load_n(reinterpret_cast<const uint64_t*>(&links_[id]), __ATOMIC_RELAXED));
    return link;
  }

  // Gives the port's interfaces its MAC address and MTU as they now are.
  void Follow(const Port& port);

  // The error lists the names that there are.
  StatusOr<InterfaceId> Find(std::string_view name) const;

  // The name of the port whose kernel interface or host TAP has that name, unless a port has it
  // itself.
  std::string PortBehind(const std::string& name) const;

  std::optional<InterfaceId> FindVlan(PortId port, uint16_t vlan) const;

  // The interface with the longest subnet that holds the address.
  std::optional<InterfaceId> FindSubnet(const IpAddress& address) const;

  // The interface that holds the address; a link-local one counts only on `ingress`.
  std::optional<InterfaceId> OwnerOf(const IpAddress& address, InterfaceId ingress) const;

  bool IsBroadcast(const IpAddress& address) const;

  // A source for packets to `peer` through `egress`, borrowed from another interface if need be.
  std::optional<IpAddress> SourceFor(const IpAddress& peer, InterfaceId egress) const;

  bool checks_sources() const { return checks_sources_; }

  // Screen surely lets pass what this does not suspect.
  const AddressFilter& filter() const { return filter_; }

  Screening Screen(const IpAddress& source, const IpAddress& destination,
                   InterfaceId ingress) const;

 private:
  void Add(const InterfaceConfig& config, const Link& link);
  void Note(const IpAddress& address, InterfaceId owner);

  static constexpr InterfaceId kBroadcast = UINT16_MAX;

  std::array<Link, kMostInterfaces> links_{};
  AddressFilter filter_;
  bool checks_sources_ = false;
  std::vector<Interface> interfaces_;
  absl::flat_hash_map<IpAddress, InterfaceId> owners_;  // Also the subnets' broadcast addresses.
  std::vector<std::array<InterfaceId, 4096>> vlans_;    // By port and tag; zero for none.
};

}  // namespace roost
