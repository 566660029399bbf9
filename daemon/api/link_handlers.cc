// Ports and their reload, neighbours and ping.
#include "daemon/api/support.h"
#include "daemon/control/reload.h"

namespace roost::api {
namespace {

StatusOr<Delta::NeighbourRow> ReadNeighbour(const Appliance& appliance, const Json& json,
                                            bool adding) {
  const Interfaces& interfaces = appliance.dataplane.interfaces;
  JsonFields fields(json, {"address", "lladdr", "dev", "state"});
  fields.Require({"address"});
  if (adding) fields.Require({"lladdr"});
  Delta::NeighbourRow row = {fields.Text("dev").value_or(""),
                             fields.Parsed("address", ParseAddress).value_or(IpAddress()),
                             fields.Parsed("lladdr", ParseMac)};
  RETURN_IF_ERROR(fields.status());
  if (!adding) row.mac.reset();
  if (!row.address.IsUnicast() || interfaces.IsBroadcast(row.address))
    return Invalid("{} is not a unicast address", row.address);
  if (row.dev.empty()) {
    const std::optional<InterfaceId> subnet = interfaces.FindSubnet(row.address);
    if (!subnet || (row.address.is_v6() && row.address.IsLinkLocal()))
      return Invalid("{} needs 'dev PORT'", row.address);
    row.dev = interfaces[*subnet].name;
  }
  if (!adding && appliance.statics.entries.contains({row.dev, row.address})) return row;
  row.dev = interfaces.PortBehind(row.dev);
  ASSIGN_OR_RETURN(const InterfaceId interface, interfaces.FindRouted(row.dev));
  if (interfaces.OwnerOf(row.address, interface))
    return Invalid("{} is the appliance's own address", row.address);
  return row;
}

Task<Status> WriteNeighbour(Appliance& appliance, Exchange& exchange, bool adding) {
  CO_ASSIGN_OR_RETURN(const Json json, co_await ReadJson(exchange));
  CO_ASSIGN_OR_RETURN(const Delta::NeighbourRow row, ReadNeighbour(appliance, json, adding));
  NeighbourChange change(appliance.statics, false);
  change.Stage(row);
  const std::string what =
      fmt::format("neigh {} {}{} dev {}", adding ? "add" : "del", row.address,
                  row.mac ? " lladdr " + ToString(*row.mac) : "", Escape(row.dev));
  co_return co_await Commit(appliance, exchange, change, what);
}

Json CardJson(const Port& port, std::chrono::microseconds idle_sleep) {
  const DeviceSettings& settings = port.settings();
  const int node = port.pool()->socket_id;
  return {{"megabits", port.megabits() == 0 ? Json() : Json(port.megabits())},
          {"steering", ToString(settings.steering)},
          {"descriptors", port.ring_depth()},
          {"receive_mtu", settings.receive_mtu},
          {"scatter", settings.scatter},
          {"multicast", ToString(port.multicast())},
          {"vlan_filter", settings.vlan_filter},
          {"link_interrupts", settings.link_interrupts},
          {"buffer_node", node < 0 ? Json() : Json(node)},
          {"idle_sleep_us", std::min(idle_sleep, port.longest_sleep.load()).count()}};
}

Json MembersJson(const Bonds& bonds, const Port& bond) {
  Json members = Json::array();
  for (const Port* const member : bond.members()) {
    const std::optional<LacpEnd> partner = bonds.PartnerOf(*member);
    members.push_back({{"name", member->config().name},
                       {"state", bonds.StateOf(*member)},
                       {"partner", partner ? Json(ToString(partner->system)) : Json()}});
  }
  return members;
}

Json PortJson(const Appliance& appliance, const Interface& interface) {
  const Dataplane& dataplane = appliance.dataplane;
  const Port& port = *dataplane.ports[interface.port];
  Json json = {{"name", interface.name},
               {"link", dataplane.tables.next_hops.link_up(interface.id) ? "up" : "down"},
               {"enabled", port.enabled},
               {"mac", ToString(interface.mac)},
               {"mtu", interface.mtu},
               {"addresses", Json::array()}};
  for (const IpPrefix& address : interface.addresses)
    json["addresses"].push_back(ToString(address));
  if (!interface.host.empty()) json["host"] = interface.host;
  if (interface.vlan != 0) {
    json.update({{"port", port.config().name}, {"vlan", interface.vlan}});
  } else if (port.config().is_bond()) {
    json.update(
        {{"mode", ToString(port.config().mode)}, {"members", MembersJson(appliance.bonds, port)}});
  } else {
    if (port.bond() != nullptr) json["bond"] = port.config().bond;
    json.update({{"driver", port.driver()}, {"queues", port.queues()}});
    json[port.kernel() ? "interface" : "device"] =
        port.kernel() ? port.config().interface : port.config().device;
    if (port.is_card()) json["card"] = CardJson(port, dataplane.idle_sleep);
  }
  return json;
}

StatusOr<LocalStack::Ping> ReadPing(const Interfaces& interfaces, const Json& json) {
  constexpr uint64_t kLargest = 65'507;
  JsonFields fields(json, {"address", "dev", "size", "ttl", "timeout_ms"});
  fields.Require({"address"});
  const LocalStack::Ping ping = {
      fields.Parsed("address", ParseAddress).value_or(IpAddress()),
      fields.Parsed("dev", [&](std::string_view name) { return interfaces.FindRouted(name); }),
      fields.Number("size", 0, kLargest).value_or(56),
      static_cast<uint8_t>(fields.Number("ttl", 1, UINT8_MAX).value_or(64)),
      std::chrono::milliseconds(fields.Number("timeout_ms", 1, 60'000).value_or(1000))};
  RETURN_IF_ERROR(fields.status());
  return ping;
}

}  // namespace

Json NeighbourJson(const Appliance& appliance, const Neighbours::Key& key) {
  Json json = {{"address", ToString(key.second)},
               {"dev", appliance.dataplane.interfaces[key.first].name},
               {"lladdr", nullptr},
               {"state", "unknown"}};
  const auto entry = appliance.neighbours.entries().find(key);
  if (entry == appliance.neighbours.entries().end()) return json;
  if (entry->second.resolved()) json["lladdr"] = ToString(entry->second.mac);
  json["state"] = ToString(entry->second.state);
  return json;
}

Task<Status> GetPorts(Appliance& appliance, Exchange& exchange) {
  Json ports = Json::array();
  for (const Interface* const interface : appliance.dataplane.interfaces.all())
    ports.push_back(PortJson(appliance, *interface));
  co_return co_await Reply(exchange, ports);
}

Task<Status> PutPort(Appliance& appliance, Exchange& exchange) {
  CO_ASSIGN_OR_RETURN(const Json json, co_await ReadJson(exchange));
  const Interfaces& interfaces = appliance.dataplane.interfaces;
  JsonFields fields(json, {"name", "enabled"});
  fields.Require({"name", "enabled"});
  const InterfaceId id =
      fields.Parsed("name", [&](std::string_view name) { return interfaces.Find(name); })
          .value_or(0);
  const bool enabled = fields.Flag("enabled");
  CO_RETURN_IF_ERROR(fields.status());
  if (interfaces[id].vlan != 0)
    co_return Invalid("{} is a VLAN, and follows its port", interfaces[id].name);
  CO_RETURN_IF_ERROR(co_await appliance.links.Enable(id, enabled));
  LogChange(fmt::format("port set {} {}", interfaces[id].name, enabled ? "up" : "down"),
            "1 changed", exchange.requester());
  const Json port = PortJson(appliance, interfaces[id]);
  co_return co_await Reply(exchange, port);
}

Task<Status> PostReload(Appliance& appliance, Exchange& exchange) {
  CO_ASSIGN_OR_RETURN(const Reloaded reloaded, co_await Reload(appliance, exchange.requester()));
  Json answer;
  answer["changed"] = reloaded.changed;
  answer["needs_restart"] = reloaded.restart;
  answer["warnings"] = reloaded.warnings;
  co_return co_await Reply(exchange, answer);
}

Task<Status> GetNeighbours(Appliance& appliance, Exchange& exchange) {
  const auto& entries = appliance.neighbours.entries();
  std::string out;
  for (const auto& [key, mac] : appliance.statics.entries) {
    if (appliance.dataplane.interfaces.Find(key.first).ok()) continue;
    out += Dump({{"address", ToString(key.second)},
                 {"dev", key.first},
                 {"lladdr", ToString(mac)},
                 {"state", "inactive"}}) +
           "\n";
  }
  std::optional next = Neighbours::Key();
  for (bool listening = co_await exchange.Begin(kLinesType); listening && next; out.clear()) {
    auto entry = entries.lower_bound(*next);
    for (size_t i = 0; i < kRecordsPerChunk && entry != entries.end(); ++i, ++entry) {
      out += Dump(NeighbourJson(appliance, entry->first)) + "\n";
    }
    next = entry == entries.end() ? std::nullopt : std::optional(entry->first);
    listening = co_await exchange.Write(out);
  }
  co_return OkStatus();
}

Task<Status> PutNeighbour(Appliance& appliance, Exchange& exchange) {
  return WriteNeighbour(appliance, exchange, true);
}

Task<Status> DeleteNeighbour(Appliance& appliance, Exchange& exchange) {
  return WriteNeighbour(appliance, exchange, false);
}

Task<Status> PostPing(Appliance& appliance, Exchange& exchange) {
  CO_ASSIGN_OR_RETURN(const Json json, co_await ReadJson(exchange));
  CO_ASSIGN_OR_RETURN(const LocalStack::Ping ping, ReadPing(appliance.dataplane.interfaces, json));
  CO_ASSIGN_OR_RETURN(const std::optional<LocalStack::Echo> echo,
                      co_await appliance.local.SendEcho(ping));
  Json answer;
  answer["result"] = !echo ? "timeout" : echo->error.empty() ? "reply" : "error";
  if (echo) {
    answer["from"] = ToString(echo->from);
    answer["ttl"] = echo->hop_limit;
    answer["ms"] = std::chrono::duration<double, std::milli>(echo->time).count();
    if (!echo->error.empty()) answer["error"] = echo->error;
  }
  co_return co_await Reply(exchange, answer);
}

}  // namespace roost::api
