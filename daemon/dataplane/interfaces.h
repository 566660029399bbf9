// The ports and VLANs with their addresses. Fixed at the start, so any thread may read it.
#pragma once

#include <absl/container/flat_hash_map.h>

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
#include "lib/net/flow_key.h"

namespace roost {

// What a worker needs to send on an interface.
struct alignas(16) Link {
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
  std::vector<IpPrefix> addresses;  // With a link-local one, if the MTU allows IPv6.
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
  const Link& link(InterfaceId id) const { return links_[id]; }

  // The error lists the names that there are.
  StatusOr<InterfaceId> Find(std::string_view name) const;
  std::optional<InterfaceId> FindVlan(PortId port, uint16_t vlan) const;

  // The interface with the longest subnet that holds the address.
  std::optional<InterfaceId> FindSubnet(const IpAddress& address) const;

  // The interface that holds the address; a link-local one counts only on `ingress`.
  std::optional<InterfaceId> OwnerOf(const IpAddress& address, InterfaceId ingress) const;

  bool IsBroadcast(const IpAddress& address) const;

  // A source for packets to `peer` through `egress`, borrowed from another interface if need be.
  std::optional<IpAddress> SourceFor(const IpAddress& peer, InterfaceId egress) const;

  // Zero for an address that Screen would surely let pass.
  template <typename Family>
  uint8_t Suspicion(const Address<Family>& address) const {
    return odd_first_bytes_[Family::kIsV6][address.bytes[0]] | own_filter_[FilterIndex(address)];
  }

  Screening Screen(const IpAddress& source, const IpAddress& destination,
                   InterfaceId ingress) const;

 private:
  static constexpr int kFilterBits = 12;

  template <typename Family>
  static size_t FilterIndex(const Address<Family>& address) {
    if constexpr (Family::kIsV6) {
      const uint64_t folded =
          LoadRaw<uint64_t>(&address.bytes[0]) + LoadRaw<uint64_t>(&address.bytes[8]);
      return folded * 0x9e3779b97f4a7c15 >> (64 - kFilterBits);
    } else {
      return LoadRaw<uint32_t>(&address) * 0x9e3779b1U >> (32 - kFilterBits);
    }
  }

  void Add(const InterfaceConfig& config, const Link& link);
  void Note(const IpAddress& address, InterfaceId owner);

  static constexpr InterfaceId kBroadcast = UINT16_MAX;

  std::array<Link, kMostInterfaces> links_{};
  std::array<std::array<uint8_t, 256>, 2> odd_first_bytes_{};
  std::array<uint8_t, size_t{1} << kFilterBits> own_filter_{};
  std::vector<Interface> interfaces_;
  absl::flat_hash_map<IpAddress, InterfaceId> owners_;  // Also the subnets' broadcast addresses.
  std::vector<std::array<InterfaceId, 4096>> vlans_;    // By port and tag; zero for none.
};

}  // namespace roost
