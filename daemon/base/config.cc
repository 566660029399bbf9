#include "daemon/base/config.h"

#include <net/if.h>
#include <sys/un.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <fstream>
#include <map>
#include <set>

#include "daemon/base/config_section.h"
#include "lib/classify/flow_table.h"
#include "lib/net/headers.h"
#include "lib/track/connection_table.h"

namespace roost {
namespace {

auto Into(std::string& value) {
  return [&value](const std::string& text) {
    value = text;
    return OkStatus();
  };
}

StatusOr<ListenAddress> ParseListenAddress(std::string_view text, uint16_t usual_port) {
  const size_t colon = text.rfind(':');
  if (colon == std::string_view::npos) {
    return Invalid("{} is not ADDRESS:PORT, such as 127.0.0.1:{}", Quote(text), usual_port);
  }
  std::string_view host = text.substr(0, colon);
  if (host.starts_with('[') && host.ends_with(']')) host = host.substr(1, host.size() - 2);
  ListenAddress listen;
  ASSIGN_OR_RETURN(listen.address, ParseAddress(host == "localhost" ? "127.0.0.1" : host));
  ASSIGN_OR_RETURN(listen.port, ParseNumber(text.substr(colon + 1), "the port", 1, UINT16_MAX));
  return listen;
}

std::string DefaultStateFor(std::string_view config) {
  const char* const folders = secure_getenv("STATE_DIRECTORY");
  if (const std::string list = folders != nullptr ? folders : ""; !list.empty())
    return list.substr(0, list.find(':')) + "/state.db";
  if (config.ends_with(".toml")) config.remove_suffix(sizeof(".toml") - 1);
  return std::string(config) + ".db";
}

class ConfigReader {
 public:
  explicit ConfigReader(const std::string& path)
      : config_{.path = path, .state = DefaultStateFor(path)} {}

  Config Read(ConfigSection& file) {
    file.Table("daemon",
               {"socket", "state", "metrics", "control", "workers", "eal", "idle_sleep_us",
                "vectors", "log_level"},
               [&](ConfigSection& section) { ReadDaemon(section); });
    file.Table("flows", {"capacity", "placement", "max_moves", "tags", "learn", "idle_seconds"},
               [&](ConfigSection& section) { ReadFlows(section); });
    file.Table("connections", {"capacity", "tcp_seconds", "udp_seconds"},
               [&](ConfigSection& section) { ReadConnections(section); });
    file.Table("neighbours", {"capacity", "reachable_ms", "gateway_reachable_ms", "retry_ms"},
               [&](ConfigSection& section) { ReadNeighbours(section); });
    file.Table("icmp", {"errors_per_second"}, [&](ConfigSection& section) {
      section.Number("errors_per_second", 0, 1'000'000, config_.icmp_errors_per_second);
    });
    file.Table("sflow", {"collector", "rate", "counters_seconds"},
               [&](ConfigSection& section) { ReadSflow(section); });
    file.Table("kernel", {"table", "addresses"}, [&](ConfigSection& section) {
      if (!section.Has("addresses")) section.Require("table");
      section.Flag("addresses", config_.kernel_addresses);
      section.Number("table", 1, UINT32_MAX, config_.kernel_table);
    });
    file.Tables("port",
                {"name", "interface", "driver", "device", "addresses", "mtu", "mac", "host", "up",
                 "rpf", "rpf_default"},
                [&](ConfigSection& section) { ReadPort(section); });
    if (config_.ports.empty()) file.Refuse("port", Invalid("at least one [[port]] is needed"));
    file.Tables(
        "bond",
        {"name", "members", "mode", "addresses", "mtu", "mac", "host", "up", "rpf", "rpf_default"},
        [&](ConfigSection& section) { ReadBond(section); });
    file.Tables("vlan", {"name", "port", "id", "addresses", "mtu", "host", "rpf", "rpf_default"},
                [&](ConfigSection& section) { ReadVlan(section); });
    return config_;
  }

 private:
  void ReadDaemon(ConfigSection& section) {
    section.String("socket", [&](const std::string& path) {
      config_.socket = path;
      constexpr size_t kLongest = sizeof(sockaddr_un::sun_path) - 2;  // It is bound with a suffix.
      return path.size() <= kLongest ? OkStatus()
                                     : Invalid("a socket's path has at most {} bytes", kLongest);
    });
    if (section.IsFalse("state")) {
      config_.state.clear();
    } else {
      section.String("state", Into(config_.state));
    }
    section.String("metrics", [&](const std::string& text) {
      ASSIGN_OR_RETURN(config_.metrics, ParseListenAddress(text, 9717));
      return OkStatus();
    });
    const int64_t last_cpu = sysconf(_SC_NPROCESSORS_CONF) - 1;
    section.Number("control", 0, last_cpu, config_.control);
    section.Numbers("workers", 0, last_cpu, config_.workers);
    if (section.Has("workers") &&
        (config_.workers.empty() || config_.workers.size() > kMostWorkers)) {
      section.Refuse("workers", Invalid("'workers' must name 1 to {} CPUs", kMostWorkers));
    }
    section.Strings("eal", [&](const std::string& argument) {
      config_.eal.push_back(argument);
      return OkStatus();
    });
    section.Number("idle_sleep_us", 0, 100'000, config_.idle_sleep);
    section.Choice<Isa>("vectors",
                        {{"best", BestIsa()},
                         {"avx512", Isa::kAvx512},
                         {"avx2", Isa::kAvx2},
                         {"portable", Isa::kPortable}},
                        config_.isa);
    if (config_.isa > BestIsa()) {
      section.Refuse("vectors", Invalid("this processor's best is \"{}\"", ToString(BestIsa())));
    }
    section.Choice<LogLevel>("log_level",
                             {{"debug", LogLevel::kDebug},
                              {"info", LogLevel::kInfo},
                              {"warning", LogLevel::kWarning},
                              {"error", LogLevel::kError}},
                             config_.log_level);
  }

  void ReadFlows(ConfigSection& section) {
    using cuckoo::Placement;
    FlowConfig& flows = config_.flows;
    section.Number("capacity", 1, kMostFlows, flows.capacity);
    section.Choice<Placement>(
        "placement", {{"bfs", Placement::kBreadthFirst}, {"random-walk", Placement::kRandomWalk}},
        flows.placement);
    section.Number("max_moves", 0, cuckoo::kMostMoves, flows.max_moves);
    section.Flag("tags", flows.tags);
    section.Flag("learn", flows.learn);
    section.Number("idle_seconds", 1, 86'400, flows.idle);
  }

  void ReadConnections(ConfigSection& section) {
    track::Limits& limits = config_.connections.limits;
    section.Number("capacity", 1, track::kMostConnections, config_.connections.capacity);
    section.Number("tcp_seconds", 1, track::Limits::kMostSeconds, limits.tcp_seconds);
    section.Number("udp_seconds", 1, track::Limits::kMostSeconds, limits.udp_seconds);
  }

  void ReadNeighbours(ConfigSection& section) {
    NeighbourConfig& neighbours = config_.neighbours;
    section.Number("capacity", 16, 4'000'000, neighbours.capacity);
    section.Number("reachable_ms", 50, 3'600'000, neighbours.reachable);
    section.Number("gateway_reachable_ms", 50, 3'600'000, neighbours.gateway_reachable);
    section.Number("retry_ms", 20, 60'000, neighbours.retry);
  }

  void ReadSflow(ConfigSection& section) {
    SflowConfig& sflow = config_.sflow.emplace();
    section.Require("collector");
    section.String("collector", [&](const std::string& text) {
      if (ParseAddress(text).ok())
        return Invalid("{} has no port; write 192.0.2.9:6343 or [2001:db8::9]:6343", Quote(text));
      ASSIGN_OR_RETURN(sflow.collector, ParseListenAddress(text, 6343));
      return OkStatus();
    });
    section.Number("rate", 1, 1 << 24, sflow.rate);
    section.Number("counters_seconds", 0, 86'400, sflow.counters);
  }

  Status Claim(std::string_view kind, const std::string& value) {
    if (claimed_.emplace(kind, value).second) return OkStatus();
    return Invalid("the {} {} is used twice", kind, Quote(value));
  }

  auto IntoLinuxName(std::string& value) {
    return [this, &value](const std::string& name) {
      value = name;
      RETURN_IF_ERROR(CheckName(name, "the name"));
      if (name.size() >= IFNAMSIZ) return Invalid("Linux allows {} characters", IFNAMSIZ - 1);
      return Claim("kernel interface", name);
    };
  }

  void Doubt(const InterfaceConfig& interface, const IpPrefix& own, bool has_length,
             const std::string& place) {
    if (!has_length) {
      config_.warnings.push_back(
          fmt::format("{0}: {1} has no length, so no neighbour is on its link; write {1}/{2} or "
                      "the like, or {3} if that is meant",
                      place, own.address, own.is_v6() ? 64 : 24, own));
    }
    if (own.is_v6() && own.address.IsLinkLocal()) return;
    const std::string& first = subnets_.try_emplace(own.Network(), interface.name).first->second;
    if (first == interface.name) return;
    config_.warnings.push_back(fmt::format(
        "{0}: the subnet {1} is on both {2} and {3}; {3} is used for it only while {2} is down",
        place, own.Network(), first, interface.name));
  }

  Status AddAddress(InterfaceConfig& interface, const std::string& text, const std::string& place) {
    ASSIGN_OR_RETURN(const IpPrefix own, ParseInterfaceAddress(text));
    if (!own.address.IsUnicast()) return Invalid("{} is not a unicast address", own.address);
    if (!own.is_v6() && own.length < 31 &&
        (own == own.Network() || own.address == IpAddress(own.As<Ipv4>().Last()))) {
      return Invalid("{} is its subnet's network or broadcast address; give the port's own", own);
    }
    if (own.is_v6() && interface.mtu.value_or(UINT16_MAX) < Ipv6Header::kLeastMtu) {
      return Invalid("IPv6 needs an MTU of at least {}", Ipv6Header::kLeastMtu);
    }
    Doubt(interface, own, text.find('/') != std::string::npos, place);
    interface.addresses.push_back(own);
    const bool per_link = own.is_v6() && own.address.IsLinkLocal();
    return Claim("address", ToString(own.address) + (per_link ? "%" + interface.name : ""));
  }

  void ReadInterface(ConfigSection& section, InterfaceConfig& interface) {
    interface.place = {section.PlaceOf(""), section.PlaceOf("mtu")};
    section.Require("name");
    section.String("name", [&](const std::string& name) {
      interface.name = name;
      RETURN_IF_ERROR(CheckName(name, "the name"));
      // Listings of routes give this name a meaning.
      return name == "lo" ? Invalid("'lo' is reserved") : Claim("name", name);
    });
    section.Number("mtu", 68, 16'000, interface.mtu);
    section.Strings("addresses", [&](const std::string& text) {
      return AddAddress(interface, text, section.PlaceOf("addresses"));
    });
    section.String("host", IntoLinuxName(interface.host));
    section.Choice<SourceCheck::Mode>("rpf",
                                      {{"off", SourceCheck::kOff},
                                       {"loose", SourceCheck::kLoose},
                                       {"strict", SourceCheck::kStrict}},
                                      interface.rpf.mode);
    section.Flag("rpf_default", interface.rpf.by_default);
  }

  PortConfig& ReadPortOrBond(ConfigSection& section) {
    PortConfig& port = config_.ports.emplace_back();
    if (config_.ports.size() > kMostPorts)
      section.Refuse("", Invalid("at most {} ports and bonds", kMostPorts));
    ReadInterface(section, port);
    section.String("mac", [&](const std::string& text) {
      ASSIGN_OR_RETURN(port.mac, ParseMac(text));
      return OkStatus();
    });
    section.Flag("up", port.up);
    return port;
  }

  void ReadPort(ConfigSection& section) {
    using Driver = PortConfig::Driver;
    PortConfig& port = ReadPortOrBond(section);
    if (section.Has("interface") == section.Has("device")) {
      section.Refuse("device", Invalid("a port needs either 'interface' or 'device'"));
    }
    section.String("interface", IntoLinuxName(port.interface));
    section.String("device", [&](const std::string& device) {
      port.device = device;
      return Claim("device", device.substr(0, device.find(',')));
    });
    if (section.Has("interface")) {
      port.driver = Driver::kAfPacket;
      section.Choice<Driver>(
          "driver", {{"af_packet", Driver::kAfPacket}, {"af_xdp", Driver::kAfXdp}}, port.driver);
      if (section.Has("mac"))
        section.Refuse("mac", Invalid("a port takes its interface's MAC address"));
    } else if (section.Has("driver")) {
      section.Refuse("driver", Invalid("'driver' goes only with 'interface'"));
    }
  }

  Status AddMember(PortConfig& bond, const std::string& name) {
    const auto member = std::ranges::find(config_.ports, name, &PortConfig::name);
    if (member == config_.ports.end() || member->is_bond())
      return Invalid("no [[port]] is named {}", Quote(name));
    RETURN_IF_ERROR(Claim("member", name));
    if (!member->addresses.empty() || !member->host.empty() || member->mac ||
        member->rpf != SourceCheck()) {
      return Invalid("{} is a member; move its 'addresses', 'host', 'mac' and 'rpf' to the bond",
                     name);
    }
    if (member->mtu.value_or(UINT16_MAX) < bond.mtu.value_or(0))
      return Invalid("{} has a lower 'mtu' than the bond", name);
    if (!member->mtu && bond.mtu) {
      member->mtu = bond.mtu;
      member->place.mtu = bond.place.mtu;
    }
    member->bond = bond.name;
    bond.members.push_back(name);
    return OkStatus();
  }

  void ReadBond(ConfigSection& section) {
    PortConfig& bond = ReadPortOrBond(section);
    bond.driver = PortConfig::Driver::kBond;
    section.Choice<BondMode>(
        "mode", {{"lacp", BondMode::kLacp}, {"active-backup", BondMode::kActiveBackup}}, bond.mode);
    section.Strings("members", [&](const std::string& name) { return AddMember(bond, name); });
    if (bond.members.empty()) section.Refuse("members", Invalid("'members' must name some ports"));
  }

  void ReadVlan(ConfigSection& section) {
    VlanConfig& vlan = config_.vlans.emplace_back();
    if (config_.ports.size() + config_.vlans.size() > kMostInterfaces) {
      section.Refuse("", Invalid("at most {} ports and VLANs", kMostInterfaces));
    }
    ReadInterface(section, vlan);
    section.Require("port");
    section.Require("id");
    section.Number("id", 1, 4094, vlan.id);
    section.String("port", [&](const std::string& name) {
      vlan.port = std::ranges::find(config_.ports, name, &PortConfig::name) - config_.ports.begin();
      if (vlan.port == config_.ports.size()) return Invalid("no [[port]] is named {}", Quote(name));
      if (const std::string& bond = config_.ports[vlan.port].bond; !bond.empty())
        return Invalid("{} is a member of {}; put the VLAN on that", name, bond);
      return Claim("VLAN", fmt::format("{} on {}", vlan.id, name));
    });
  }

  Config config_;
  std::set<std::pair<std::string_view, std::string>> claimed_;
  std::map<IpPrefix, std::string> subnets_;  // The first interface that has each.
};

StatusOr<std::string> ReadText(const std::string& path) {
  constexpr size_t kLargest = size_t{4} << 20;
  std::ifstream file(path);
  std::string text(kLargest, '\0');
  if (!file || file.read(text.data(), kLargest).bad())
    return Invalid("cannot read: {}", std::strerror(errno));
  if (!file.eof()) return Invalid("it is larger than {} MiB", kLargest >> 20);
  text.resize(file.gcount());
  if (text.find('\0') != std::string::npos)
    return Invalid("TOML must be saved as UTF-8, and this is not");
  return text;
}

}  // namespace

std::vector<const InterfaceConfig*> Config::Interfaces() const {
  std::vector<const InterfaceConfig*> all;
  all.reserve(ports.size() + vlans.size());
  for (const PortConfig& port : ports) all.push_back(&port);
  for (const VlanConfig& vlan : vlans) all.push_back(&vlan);
  return all;
}

PortDevices Config::Devices() const {
  PortDevices devices;
  for (const PortConfig& port : ports) {
    std::set<std::string> members;
    for (const std::string& member : port.members) members.insert(devices[member]);
    devices[port.name] = port.is_bond() ? fmt::format("bond {}", fmt::join(members, ", "))
                         : port.interface.empty()
                             ? "device " + port.device.substr(0, port.device.find(','))
                             : "interface " + port.interface;
  }
  for (const VlanConfig& vlan : vlans)
    devices[vlan.name] = fmt::format("vlan {} on {}", vlan.id, devices[ports[vlan.port].name]);
  return devices;
}

Renames RenamesBetween(const PortDevices& before, const PortDevices& after) {
  std::map<std::string, std::string> new_names;
  for (const auto& [name, device] : after) {
    if (!before.contains(name)) new_names[device] = name;
  }
  Renames renames;
  for (const auto& [name, device] : before) {
    if (!after.contains(name) && new_names.contains(device)) renames[name] = new_names[device];
  }
  return renames;
}

bool Config::HasHost() const {
  return kernel_addresses ||
         std::ranges::any_of(Interfaces(), [](const InterfaceConfig* interface) {
           return !interface->host.empty();
         });
}

StatusOr<Config> LoadConfig(const std::string& path) {
  const std::string name = Escape(path);
  const StatusOr<std::string> text = ReadText(path);
  if (!text.ok()) return At(name, text.status());
  try {
    const toml::table table = toml::parse(*text);
    Status status;
    ConfigSection file(table, name, status,
                       {"daemon", "flows", "connections", "neighbours", "icmp", "sflow", "kernel",
                        "port", "bond", "vlan"});
    Config config = ConfigReader(path).Read(file);
    RETURN_IF_ERROR(status);
    return config;
  } catch (const toml::parse_error& error) {
    return Invalid("{}:{}: {}", name, error.source().begin.line, Escape(error.description()));
  }
}

}  // namespace roost
