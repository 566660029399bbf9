// The daemon's settings. config/roostd.toml explains each.
#pragma once

#include <chrono>
#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "daemon/base/log.h"
#include "lib/base/status.h"
#include "lib/cuckoo/options.h"
#include "lib/net/address.h"
#include "lib/track/state.h"

namespace roost {

inline constexpr size_t kMostPorts = 32;
inline constexpr size_t kMostWorkers = 120;

// Whether a packet's source must have a route.
struct SourceCheck {
  enum Mode : uint8_t { kOff, kLoose, kStrict };

  bool operator==(const SourceCheck&) const = default;

  Mode mode = kOff;
  bool by_default = true;  // A default route will do.
};

// Each is "FILE:LINE". It is no setting, so all are equal.
struct ConfigPlace {
  bool operator==(const ConfigPlace& /*other*/) const { return true; }

  std::string section;
  std::string mtu;
};

// What ports, bonds and VLANs have in common.
struct InterfaceConfig {
  bool operator==(const InterfaceConfig&) const = default;

  std::string name;
  std::vector<IpPrefix> addresses;
  std::optional<uint16_t> mtu;
  std::string host;
  SourceCheck rpf;
  ConfigPlace place;
};

enum class BondMode : uint8_t { kLacp, kActiveBackup };
inline std::string_view ToString(BondMode mode) {
  return mode == BondMode::kLacp ? "lacp" : "active-backup";
}

// A bond is a port too, behind all the others.
struct PortConfig : InterfaceConfig {
  enum class Driver : uint8_t { kDevice, kAfPacket, kAfXdp, kBond };

  bool operator==(const PortConfig&) const = default;
  bool is_bond() const { return driver == Driver::kBond; }

  Driver driver = Driver::kDevice;
  std::string interface;
  std::string device;
  std::optional<MacAddress> mac;
  bool up = true;

  std::string bond;                  // Of a member.
  std::vector<std::string> members;  // Of a bond.
  BondMode mode = BondMode::kLacp;
};

// "port lan", or "bond up".
inline std::string KindAndName(const PortConfig& port) {
  return (port.is_bond() ? "bond " : "port ") + port.name;
}

struct VlanConfig : InterfaceConfig {
  bool operator==(const VlanConfig&) const = default;

  size_t port = 0;  // In Config::ports.
  uint16_t id = 0;
};

struct FlowConfig {
  bool operator==(const FlowConfig&) const = default;

  uint64_t capacity = 1'000'000;
  cuckoo::Placement placement = cuckoo::Placement::kBreadthFirst;
  int max_moves = cuckoo::kMostMoves;
  bool tags = true;
  bool learn = true;
  std::chrono::seconds idle{60};
};

struct ConnectionConfig {
  uint32_t capacity = 1'000'000;
  track::Limits limits;
};

struct NeighbourConfig {
  bool operator==(const NeighbourConfig&) const = default;

  size_t capacity = 65'536;
  std::chrono::milliseconds reachable{30'000};
  std::chrono::milliseconds gateway_reachable{5'000};
  std::chrono::milliseconds retry{1'000};
};

struct ListenAddress {
  bool operator==(const ListenAddress&) const = default;

  IpAddress address;
  uint16_t port = 0;
};

struct SflowConfig {
  bool operator==(const SflowConfig&) const = default;

  ListenAddress collector;
  uint32_t rate = 1024;
  std::chrono::seconds counters{20};  // Zero: none are sent.
};

// By the name of each port, bond and VLAN: what it is, in words that hold no such name.
using PortDevices = std::map<std::string, std::string>;

// From old names to new ones.
using Renames = std::map<std::string, std::string>;

// A name that stays keeps its rules and routes, whatever its device. Those of one that goes follow
// its device, if that has a name which is new.
Renames RenamesBetween(const PortDevices& before, const PortDevices& after);

struct Config {
  track::Limits ConnectionLimits() const {
    track::Limits limits = connections.limits;
    limits.pin_seconds = static_cast<int32_t>(flows.idle.count());
    return limits;
  }
  cuckoo::Options FlowOptions(uint64_t digest_seed = 0) const {
    return {.isa = isa,
            .placement = flows.placement,
            .max_moves = flows.max_moves,
            .tags = flows.tags,
            .marks = true,
            .digest_seed = digest_seed};
  }

  // The ports, the bonds and the VLANs.
  std::vector<const InterfaceConfig*> Interfaces() const;

  PortDevices Devices() const;

  // Whether Linux holds any address that is the appliance's.
  bool HasHost() const;

  std::string path;
  std::string socket = "/run/roost/roost.sock";
  std::string state;  // Empty: nothing is stored.
  std::optional<ListenAddress> metrics;
  std::optional<int> control;
  std::vector<int> workers;
  std::vector<std::string> eal;
  std::chrono::microseconds idle_sleep{1'000};
  Isa isa = BestIsa();
  LogLevel log_level = LogLevel::kInfo;
  FlowConfig flows;
  ConnectionConfig connections;
  NeighbourConfig neighbours;
  uint32_t icmp_errors_per_second = 1'000;
  std::optional<SflowConfig> sflow;
  std::optional<uint32_t> kernel_table;
  bool kernel_addresses = false;
  std::vector<PortConfig> ports;
  std::vector<VlanConfig> vlans;

  // What is allowed and most likely a mistake, with its line.
  std::vector<std::string> warnings;
};

// The addresses that others have given Linux, by the name of a host TAP or by "lo".
using LinuxAddresses = std::map<std::string, std::vector<IpPrefix>>;

// An error names the file and the line.
StatusOr<Config> LoadConfig(const std::string& path);

}  // namespace roost
