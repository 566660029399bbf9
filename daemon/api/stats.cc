#include "daemon/api/stats.h"

#include <rte_cycles.h>

#include "daemon/api/support.h"
#include "lib/base/memory.h"
#include "lib/base/memory_limits.h"

namespace roost {
namespace {

Json DriverStats(const Port& port) {
  Json stats = Json::object();
  for (auto [name, value] : port.DriverStatistics()) {
    std::ranges::replace_if(
        name, [](unsigned char letter) { return std::isalnum(letter) == 0; }, '_');
    stats[name] = value;
  }
  return stats;
}

// A bond's counters are the sums of its members'.
Json PortStats(const Appliance& appliance, Port& port) {
  const Dataplane& dataplane = appliance.dataplane;
  const std::vector<Port*> wires = port.config().is_bond() ? port.members() : std::vector{&port};
  const auto total = [&](Counter Counters::Port::* field) {
    uint64_t sum = 0;
    for (const Port* const wire : wires)
      sum += dataplane.Total(
          [&](const Counters& counters) { return counters.ports[wire->id()].*field; });
    return sum;
  };
  uint64_t missed = 0;
  for (Port* const wire : wires) missed += wire->Missed();
  Json stats = {{"up", dataplane.tables.next_hops.link_up(port.id())},
                {"rx_packets", total(&Counters::Port::rx_packets)},
                {"rx_bytes", total(&Counters::Port::rx_bytes)},
                {"rx_missed", missed},
                {"tx_packets", total(&Counters::Port::tx_packets)},
                {"tx_bytes", total(&Counters::Port::tx_bytes)},
                {"resets", port.resets},
                {"driver", DriverStats(port)}};
  for (size_t kind = 0; kind < Punt::kKinds; ++kind) {
    stats["shed"][std::string(Punt::kClasses[kind].name)] =
        dataplane.Total([&](const Counters& counters) { return counters.shed[port.id()][kind]; });
  }
  for (const Port* const member : port.members()) {
    for (const std::string state : Bonds::kStates)
      stats["members"][member->config().name][state] = appliance.bonds.StateOf(*member) == state;
  }
  return stats;
}

template <typename Family>
Json FlowStats(const Appliance& appliance) {
  const FlowTable<Family>& table = appliance.flows.table<Family>();
  const Flows::Counts& counts = appliance.flows.counts(Family::kIsV6);
  cuckoo::MoveCounts moves = counts.earlier_moves;
  moves.Add(table.moves());
  const auto total = [&](Counter Counters::Flows::* field) {
    return appliance.dataplane.Total(
        [&](const Counters& counters) { return counters.flows[Family::kIsV6].*field; });
  };
  return {{"count", counts.configured + counts.learned},
          {"configured", counts.configured},
          {"learned", counts.learned},
          {"capacity", appliance.flows.settings.capacity},
          {"slots", table.slots()},
          {"load", static_cast<double>(table.size()) / static_cast<double>(table.slots())},
          {"bytes", table.bytes()},
          {"hits", total(&Counters::Flows::hits)},
          {"misses", total(&Counters::Flows::misses)},
          {"most_moves", moves.most},
          {"moves", moves.total},
          {"inserts_by_moves", moves.inserts},
          {"stash", table.stashed()},
          {"stashed", moves.stashed},
          {"ever_learned", counts.ever_learned},
          {"aged_out", counts.aged_out},
          {"rebuilds", counts.rebuilds}};
}

Json ConnectionStats(const Appliance& appliance) {
  const Connections& connections = appliance.connections;
  const track::Counts& counts = connections.counts();
  Json stats = {{"tracking", appliance.rules.set().tracks()},
                {"count", connections.size()},
                {"opened", counts.opened},
                {"refused", counts.refused},
                {"evicted", counts.evicted},
                {"expired", counts.expired},
                {"waiting_packets", appliance.dataplane.Waiting(&Counters::for_tracking)}};
  const track::Tables* const tables = connections.tables().get();
  ForBothFamilies([&]<typename Family>(Family family) {
    stats["families"][std::string(Family::kName)] = {
        {"count", tables != nullptr ? tables->connections[family].size() : 0},
        {"capacity", connections.capacity()},
        {"bytes", tables != nullptr ? tables->connections[family].bytes() : 0}};
  });
  return stats;
}

Json PinStats(const Appliance& appliance) {
  const PinnedPaths& pins = appliance.pins;
  Json stats = {{"families",
                 {{"ipv4", {{"count", pins.size(false)}}}, {"ipv6", {{"count", pins.size(true)}}}}},
                {"hashed_packets", appliance.dataplane.Total(&Counters::unpinned)},
                {"paths", Json::object()}};
  for (const auto& [name, number] : pins.paths())
    stats["paths"][name.first][name.second ? ToString(*name.second) : "link"] = pins.FlowsOn(name);
  return stats;
}

Json NeighbourStats(const Neighbours& neighbours, const Dataplane& dataplane) {
  const Interfaces& interfaces = dataplane.interfaces;
  constexpr size_t kMostNamed = 100;
  Json stats = {{"count", neighbours.entries().size()},
                {"capacity", neighbours.config().capacity},
                {"pinned", neighbours.pinned()},
                {"silent", neighbours.silent().size()},
                {"held_packets", neighbours.held() + dataplane.Waiting(&Counters::for_neighbours)}};
  for (size_t state = 0; state < neighbours.by_state().size(); ++state) {
    stats["states"][std::string(ToString(static_cast<Neighbours::State>(state)))] =
        neighbours.by_state()[state];
  }
  stats["silent_gateways"] = Json::object();
  size_t named = 0;
  for (const auto& [interface, gateway] : neighbours.silent()) {
    if (++named > kMostNamed) break;
    stats["silent_gateways"][interfaces[interface].name][ToString(gateway)] = true;
  }
  return stats;
}

// While a new set takes the counters over, they are read from the old, so that none goes back.
std::vector<CommentedRule> CommentedRules(const Rules& rules) {
  const RuleSet& set = rules.replaced ? *rules.replaced : rules.set();
  std::vector<CommentedRule> listed;
  for (const auto& [priority, slot] : set.commented()) {
    if (listed.size() == kMostRuleMetrics) break;
    listed.push_back({priority, set.rule(slot).details->comment, set.counts(slot).packets,
                      set.counts(slot).bytes});
  }
  return listed;
}

}  // namespace

Json GatherStats(const Appliance& appliance) {
  const Dataplane& dataplane = appliance.dataplane;
  Json stats = {
      {"version", ROOST_VERSION},
      {"vectors", ToString(appliance.config.isa)},
      {"huge_pages", Eal::has_huge_pages()},
      {"durable", !appliance.config.state.empty()},
      {"healthy", appliance.healthy()},
      {"uptime_seconds", std::chrono::duration<double>(Clock::now() - appliance.started).count()}};
  for (const auto& port : dataplane.ports)
    stats["ports"][port->config().name] = PortStats(appliance, *port);
  for (size_t i = 0; i < kDropNames.size(); ++i) {
    stats["drops"][std::string(kDropNames[i])] =
        dataplane.Total([&](const Counters& counters) { return counters.drops[i]; });
  }
  stats["local"] = {{"delivered", dataplane.Total(&Counters::delivered)},
                    {"originated", dataplane.Total(&Counters::originated)},
                    {"fragmented", dataplane.Total(&Counters::fragmented)}};
  const auto seconds = [](const Counter& cycles) {
    return static_cast<double>(cycles.Read()) / static_cast<double>(rte_get_tsc_hz());
  };
  for (size_t i = 0; i < dataplane.workers(); ++i) {
    const Counters& counters = dataplane.counters[i];
    uint64_t packets = 0;
    for (const Counters::Port& port : counters.ports) packets += port.rx_packets.Read();
    stats["workers"].push_back({{"cpu", appliance.config.workers[i]},
                                {"packets", packets},
                                {"busy_seconds", seconds(counters.busy_cycles)},
                                {"idle_seconds", seconds(counters.idle_cycles)}});
  }
  ForBothFamilies([&]<typename Family>(Family) {
    const Routes::Counts counts = appliance.routes.counts(Family::kIsV6);
    const std::string family(Family::kName);
    stats["routes"][family] = {
        {"count", counts.routes}, {"lookup_bytes", counts.lookup_bytes}, {"tags", counts.by_tag}};
    stats["flows"][family] = FlowStats<Family>(appliance);
  });
  stats["connections"] = ConnectionStats(appliance);
  stats["pins"] = PinStats(appliance);
  stats["sets"] = Json::object();
  for (const std::shared_ptr<NamedSet>& set : appliance.sets.All())
    stats["sets"][set->name] = {{"count", set->size()},
                                {"bytes", set->v4.bytes() + set->v6.bytes()}};
  stats["expired_set_entries"] = appliance.sets.expired;
  stats["next_hop_groups"] = appliance.groups.size();
  stats["inactive_next_hops"] = appliance.groups.inactive_hops();
  const RuleSet& rules = appliance.rules.set();
  stats["rules"] = {{"count", rules.by_priority().size()},
                    {"bytes", rules.bytes()},
                    {"inactive", appliance.rules.inactive.size()},
                    {"commented", rules.commented().size()},
                    {"skipped_log_lines", appliance.rule_log.skipped()}};
  const SflowAgent::Stats sflow = appliance.sflow.stats();
  stats["sflow"] = {
      {"samples", sflow.samples}, {"lost_samples", sflow.lost}, {"datagrams", sflow.datagrams}};
  stats["neighbours"] = NeighbourStats(appliance.neighbours, dataplane);

  const Transactions::Stats& transactions = appliance.transactions.stats();
  stats["transactions"] = {{"bounds_seconds", Transactions::Stats::kBounds},
                           {"by_duration", transactions.by_duration},
                           {"seconds", transactions.seconds},
                           {"refused", transactions.refused},
                           {"store_failures", transactions.store_failures}};
  if (appliance.mirror) {
    const KernelMirror::Stats mirror = appliance.mirror->stats();
    stats["kernel"] = {
        {"dumps", mirror.dumps}, {"changes", mirror.changes}, {"skipped", mirror.skipped}};
  }
  stats["memory"] = {{"resident_bytes", ResidentMemory()},
                     {"spare_bytes", memory::Spare()},
                     {"refusals", appliance.memory_refusals},
                     {"buffers", dataplane.pool->buffers()},
                     {"free_buffers", dataplane.pool->free_buffers()}};
  return stats;
}

Task<Status> api::GetStats(Appliance& appliance, Exchange& exchange) {
  const Json stats = GatherStats(appliance);
  co_return co_await Reply(exchange, stats);
}

Task<Status> api::GetMetrics(Appliance& appliance, Exchange& exchange) {
  const std::string text = FormatMetrics(GatherStats(appliance), CommentedRules(appliance.rules));
  co_await exchange.Respond(200, "text/plain; version=0.0.4; charset=utf-8", text);
  co_return OkStatus();
}

Task<Status> api::GetHealth(Appliance& appliance, Exchange& exchange) {
  if (!appliance.healthy()) co_return Error(StatusCode::kUnavailable, "a worker is stuck");
  const Json healthy = Json::object({{"healthy", true}});
  co_return co_await Reply(exchange, healthy);
}

}  // namespace roost
