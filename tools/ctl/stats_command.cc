#include "tools/ctl/support.h"

namespace roost::ctl {
namespace {

std::string Count(const Json& object, const char* name) {
  return WithCommas(object.at(name).get<uint64_t>());
}
std::string Size(const Json& object, const char* name) {
  return HumanBytes(object.at(name).get<uint64_t>());
}

void PrintDriverStats(const Json& ports) {
  for (const auto& port : ports.items()) {
    fmt::print("\nport {}:\n", port.key());
    const Json driver = port.value().value("driver", Json::object());
    for (const auto& item : driver.items()) {
      if (item.value() != 0)
        fmt::print("  {:<40} {:>15}\n", Escape(item.key()),
                   WithCommas(item.value().get<uint64_t>()));
    }
  }
}

}  // namespace

Status ShowStats(const Arguments& arguments) {
  ASSIGN_OR_RETURN(const Json stats, Connect(arguments).Call("GET", "/v1/stats"));
  if (arguments.json()) {
    fmt::print("{}\n", stats.dump(2));
    return OkStatus();
  }
  fmt::print("roostd {}, up {:.0f} s, {} lookups, {} huge pages, {} in use, {} spare\n\n",
             TextOf(stats.at("version")), stats.at("uptime_seconds").get<double>(),
             TextOf(stats.at("vectors")), stats.at("huge_pages") == true ? "with" : "without",
             Size(stats.at("memory"), "resident_bytes"), Size(stats.at("memory"), "spare_bytes"));

  constexpr std::string_view kPortRow = "{:<12} {:<4} {:>15} {:>9} {:>15} {:>9} {:>9}\n";
  fmt::print(kPortRow, "port", "link", "rx packets", "rx", "tx packets", "tx", "missed");
  for (const auto& item : stats.at("ports").items()) {
    const Json& port = item.value();
    fmt::print(kPortRow, item.key(), port.at("up") == true ? "up" : "down",
               Count(port, "rx_packets"), Size(port, "rx_bytes"), Count(port, "tx_packets"),
               Size(port, "tx_bytes"), Count(port, "rx_missed"));
  }

  constexpr std::string_view kFamilyRow = "{:<6} {:>11} {:>9} {:>11} {:>6} {:>15} {:>15}\n";
  fmt::print("\n");
  fmt::print(kFamilyRow, "", "routes", "lookup", "flows", "load", "hits", "misses");
  for (const char* family : {"ipv4", "ipv6"}) {
    const Json& routes = stats.at("routes").at(family);
    const Json& flows = stats.at("flows").at(family);
    fmt::print(kFamilyRow, family, Count(routes, "count"), Size(routes, "lookup_bytes"),
               Count(flows, "count"), fmt::format("{:.1f}%", 100 * flows.at("load").get<double>()),
               Count(flows, "hits"), Count(flows, "misses"));
  }
  fmt::print("\nrules {}, neighbours {}, packets for the appliance {}\n",
             Count(stats.at("rules"), "count"), Count(stats.at("neighbours"), "count"),
             Count(stats.at("local"), "delivered"));
  if (const Json all = stats.value("connections", Json::object());
      all.value("tracking", false) || all.value("count", 0) != 0) {
    fmt::print("connections {}: {} opened, {} evicted, {} refused\n", Count(all, "count"),
               Count(all, "opened"), Count(all, "evicted"), Count(all, "refused"));
  }
  const Json sets = stats.value("sets", Json::object());
  for (const auto& set : sets.items())
    fmt::print("set {}: {} entries, {}\n", set.key(), Count(set.value(), "count"),
               Size(set.value(), "bytes"));

  std::string drops;
  for (const auto& item : stats.at("drops").items()) {
    if (item.value() != 0)
      drops +=
          fmt::format("\n  {:<20} {:>15}", item.key(), WithCommas(item.value().get<uint64_t>()));
  }
  fmt::print("drops:{}\n", drops.empty() ? " none" : drops);
  if (arguments.Has("--driver")) PrintDriverStats(stats.at("ports"));
  return OkStatus();
}

}  // namespace roost::ctl
