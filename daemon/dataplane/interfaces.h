// The ports, bonds and VLANs with their addresses.
//
// The control thread replaces them whole, so a reference lasts until its next pause. Workers find
// them in their snapshot, but get MAC addresses and MTUs only from link().
// A name keeps its number while its VLAN is absent, so rules need no change when one comes or goes.
#pragma once

#include <absl/container/flat_hash_map.h>

#include <algorithm>
#include <array>
#include <bitset>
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
#include "lib/base/reclaimer.h"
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
  bool present = false;
  bool is_member = false;  // Of a bond.
  uint32_t taken = 0;      // So many of the last addresses have come from Linux.
};

// What a packet's addresses alone decide.
struct AddressCheck {
  enum Result : uint8_t { kForward, kLocal, kDrop };

  Result result = kForward;
  Drop reason = Drop::kMartian;
};

// All of them at one moment.
struct InterfaceTable {
  static constexpr InterfaceId kBroadcast = UINT16_MAX;
  static constexpr InterfaceId kLoopback = UINT16_MAX - 1;

  // A number that none has gives one with no addresses and no settings.
  const Interface& operator[](InterfaceId id) const {
    return id < interfaces.size() ? interfaces[id] : none;
  }

  std::optional<InterfaceId> FindVlan(PortId port, uint16_t vlan) const;

  // The interface that holds the address; a link-local one counts only on `ingress`, which also
  // stands for Linux's loopback interface.
  std::optional<InterfaceId> OwnerOf(const IpAddress& address, InterfaceId ingress) const;

  bool IsBroadcast(const IpAddress& address) const;

  AddressCheck CheckAddresses(const IpAddress& source, const IpAddress& destination,
                              InterfaceId ingress) const;

  // While it is built.
  void Note(const IpAddress& address, InterfaceId owner);
  void Hold(Interface& interface, const IpPrefix& own);
  void TakeFromLinux(const LinuxAddresses& taken);

  AddressFilter filter;  // CheckAddresses surely lets pass what this does not suspect.

  // Whether some interface checks sources, or lets Linux ask for a lease; and the second alone.
  bool checks_arrivals = false;
  bool takes_leases = false;

  std::vector<Interface> interfaces;  // By number.
  Interface none = {};
  std::vector<const Interface*> present;
  std::vector<IpAddress> loopback;
  absl::flat_hash_map<IpAddress, InterfaceId> owners;  // Also the subnets' broadcast addresses.
  std::vector<std::array<InterfaceId, 4096>> vlans;    // By port and tag; zero for none.
};

// It is the control thread's, but for link() and mtu().
class Interfaces {
 public:
  using Numbers = std::bitset<kMostInterfaces>;

  Interfaces(const Config& config, std::span<const std::unique_ptr<Port>> ports,
             Reclaimer& reclaimer);

  // Gives a name its number, if any is free. With `in_use`, it may take that of an absent interface
  // that is not among those.
  std::optional<InterfaceId> Reserve(const std::string& name, const Numbers* in_use = nullptr);
  std::optional<InterfaceId> NumberOf(const std::string& name) const;

  // Publish must follow. If the new name has a number, the two change places.
  void Rename(const std::string& from, const std::string& to);

  const std::string& NameOf(InterfaceId id) const { return names_[id]; }

  // Its VLANs have numbers. One whose port or tag changes must be absent for a grace period first.
  void Publish(const Config& config, const LinuxAddresses& taken);

  // Those that are present.
  std::span<const Interface* const> all() const { return table().present; }

  // More than the number of any that has ever been present.
  size_t span() const { return table().interfaces.size(); }
  bool IsPresent(InterfaceId id) const { return id < span() && (*this)[id].present; }
  const Interface& operator[](InterfaceId id) const { return table().interfaces[id]; }

  Link link(InterfaceId id) const {
    // The MAC address and the MTU are one word, and the tag and the port another. They order
    // nothing.
    Link link;
    auto* const bytes = reinterpret_cast<uint8_t*>(&link);
    StoreRaw(bytes, links_[id].first.load(std::memory_order_relaxed));
    StoreRaw(bytes + offsetof(Link, vlan), links_[id].second.load(std::memory_order_relaxed));
    return link;
  }

  uint16_t mtu(InterfaceId id) const {
    return links_[id].first.load(std::memory_order_relaxed) >> 8 * offsetof(Link, mtu);
  }

  // Gives the port's interfaces its MAC address and MTU as they now are.
  void Follow(const Port& port);

  // The error lists the names that there are.
  StatusOr<InterfaceId> Find(std::string_view name) const;

  // The same, and refuses a member of a bond.
  StatusOr<InterfaceId> FindRouted(std::string_view name) const;

  // The name of the port whose kernel interface or host TAP has that name, unless a port has it
  // itself.
  std::string PortBehind(const std::string& name) const;

  // The interface with the longest subnet that holds the address.
  std::optional<InterfaceId> FindSubnet(const IpAddress& address) const;

  // As the table's.
  std::optional<InterfaceId> OwnerOf(const IpAddress& address, InterfaceId ingress) const {
    return table().OwnerOf(address, ingress);
  }
  bool IsBroadcast(const IpAddress& address) const { return table().IsBroadcast(address); }

  // A source for packets to `peer` through `egress`, borrowed from another interface if need be.
  std::optional<IpAddress> SourceFor(const IpAddress& peer, InterfaceId egress) const;

  // Those that have been taken from Linux's loopback interface.
  const std::vector<IpAddress>& loopback() const { return table().loopback; }

  const InterfaceTable& table() const { return *table_; }

 private:
  struct alignas(sizeof(Link)) LinkWords {
    std::atomic<uint64_t> first;
    std::atomic<uint32_t> second;
  };

  void Add(InterfaceTable& table, const InterfaceConfig& config, const Port& port, uint16_t vlan);
  void SetLink(Interface& interface, const Port& port);

  Published<InterfaceTable> table_;
  std::array<LinkWords, kMostInterfaces> links_{};
  std::span<const std::unique_ptr<Port>> ports_;
  std::vector<std::string> names_;
  absl::flat_hash_map<std::string, InterfaceId> numbers_;
};

}  // namespace roost
