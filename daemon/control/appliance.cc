#include "daemon/control/appliance.h"

#include "daemon/control/snapshot.h"
#include "daemon/host/kernel_neighbours.h"
#include "daemon/store/connection_file.h"
#include "daemon/tables/flow_change.h"
#include "daemon/tables/route_change.h"
#include "lib/base/text.h"

namespace roost {

using std::chrono::milliseconds;
using Mode = Transactions::Mode;

Appliance::Appliance(Config settings, Dataplane& shared, Loop& shared_loop)
    : config(std::move(settings)),
      dataplane(shared),
      loop(shared_loop),
      transactions(loop, dataplane.tables.reclaimer),
      output(dataplane, dataplane.workers()),
      neighbours(dataplane, output, config.neighbours),
      statics{dataplane.interfaces, neighbours},
      groups(dataplane, neighbours),
      routes(dataplane.tables, groups, loop),
      stamps(dataplane, config.flows.learn),
      flows(dataplane, groups, stamps, loop, config),
      connections(dataplane, stamps, transactions, loop, config),
      sets(dataplane, loop),
      rules{dataplane, groups, flows, connections, sets, loop},
      taps(dataplane, output, connections, loop),
      local(dataplane, output, neighbours, taps, connections, loop),
      links(dataplane, output, transactions, routes, neighbours, taps) {
  neighbours.on_unreachable = [this](Neighbours::Held held) {
    if (held.ingress) local.Complain(held.packet.get(), *held.ingress, IcmpError::kNoNeighbour, 0);
  };
}

Task<Status> Appliance::AddConnectedRoutes() {
  RouteChange change(routes, {.own_tags = true});
  std::map<IpPrefix, std::set<InterfaceId>> subnets;
  for (const Interface& interface : dataplane.interfaces.all()) {
    for (const IpPrefix& own : interface.addresses) {
      if ((own.is_v6() && own.address.IsLinkLocal()) ||
          !subnets[own.Network()].insert(interface.id).second)
        continue;
      // A subnet that is on several interfaces falls back from one to the next.
      Route route;
      route.prefix = own.Network();
      route.target.nexthops.push_back({.dev = interface.name});
      route.metric = subnets[route.prefix].size() - 1;
      route.tag = kConnectedTag;
      CO_RETURN_IF_ERROR(change.Stage(route, false));
    }
  }
  co_return co_await transactions.Run(change, Mode::kVolatile);
}

Task<Status> Appliance::OpenState() {
  if (config.state.empty()) {
    LogWarning(
        "no 'state' file is set: nothing is stored, and a restart forgets all routes, flows and "
        "rules");
    co_return OkStatus();
  }
  const Clock::time_point start = Clock::now();
  CO_ASSIGN_OR_RETURN(std::unique_ptr<Store> store, Store::Open(config.state));
  CO_ASSIGN_OR_RETURN(const RestoredRows rows, co_await RestoreAtStart(*this, *store));
  transactions.UseStore(std::move(store));
  LogInfo("restored {} routes, {} flows, {} rules and {} neighbours in {:.2f} s", rows.routes,
          rows.flows, rows.rules, rows.neighbours,
          std::chrono::duration<double>(Clock::now() - start).count());
  if (rows.sets != 0) LogInfo("restored {} sets with {} entries", rows.sets, rows.entries);
  connections.Restore(ConnectionFileOf(config.state));
  co_return OkStatus();
}

Task<Status> Appliance::Recall() {
  CO_RETURN_IF_ERROR(taps.Open());
  for (const Interface& interface : dataplane.interfaces.all())
    taps.SetCarrier(interface.id, false);
  links.Poll();
  CO_RETURN_IF_ERROR(co_await AddConnectedRoutes());
  co_return co_await OpenState();
}

Task<Status> Appliance::StartMirror(uint32_t table) {
  std::map<std::string, std::string> names;
  for (const PortConfig& port : config.ports) names[port.interface] = port.name;
  for (const Interface& interface : dataplane.interfaces.all())
    names[interface.host] = interface.name;
  CO_ASSIGN_OR_RETURN(const TagId tag, routes.tags.Acquire(kKernelTag));
  mirror.emplace(table, KernelTargets(dataplane.interfaces, names), routes, transactions, tag);
  co_return co_await mirror->Start();
}

Task<Status> Appliance::Start() {
  transactions.start_margin = [this] {
    return groups.StartMargin() + routes.StartMargin() + rules.StartMargin() + sets.StartMargin();
  };
  if (config.kernel_table) CO_RETURN_IF_ERROR(co_await StartMirror(*config.kernel_table));
  if (!taps.empty()) loop.Spawn(FollowKernelNeighbours(taps, statics, loop));
  loop.Spawn(ServeInbox());
  loop.Spawn(KeepNeighbours());
  loop.Spawn(links.Run());
  loop.Spawn(WatchWorkers());
  loop.Spawn(flows.Learn());
  loop.Spawn(connections.ServeOpenings());
  loop.Spawn(connections.Sweep());
  loop.Spawn(sets.Expire());
  co_return OkStatus();
}

void Appliance::Stop() const {
  if (transactions.has_store()) connections.Save(ConnectionFileOf(config.state));
}

Task<Status> Appliance::Reload(Config next) {
  if (next.flows != config.flows) {
    FlowChange::Options options = {.settings = next.flows};
    if (next.flows.capacity != config.flows.capacity) options.capacity = next.flows.capacity;
    FlowChange change(flows, options);
    CO_RETURN_IF_ERROR(co_await transactions.Run(change, Mode::kVolatile));
    flows.configured_capacity = next.flows.capacity;
    config.flows = next.flows;
  }
  const auto needs_restart = [](bool same, std::string_view what) {
    if (!same) LogWarning("the change of {} needs a restart", what);
  };
  needs_restart(next.socket == config.socket, "'socket'");
  needs_restart(next.state == config.state, "'state'");
  needs_restart(next.metrics == config.metrics, "'metrics'");
  needs_restart(next.control.value_or(*config.control) == config.control, "'control'");
  needs_restart(next.workers.empty() || next.workers == config.workers, "'workers'");
  needs_restart(next.eal == config.eal, "'eal'");
  needs_restart(next.isa == config.isa, "'vectors'");
  needs_restart(next.neighbours.capacity == config.neighbours.capacity, "[neighbours] 'capacity'");
  needs_restart(next.connections.capacity == config.connections.capacity,
                "[connections] 'capacity'");
  needs_restart(next.kernel_table == config.kernel_table, "[kernel]");
  needs_restart(next.ports == config.ports, "a [[port]]");
  needs_restart(next.vlans == config.vlans, "a [[vlan]]");

  next.neighbours.capacity = config.neighbours.capacity;
  neighbours.Configure(config.neighbours = next.neighbours);
  dataplane.tables.connection_limits = config.connections.limits = next.connections.limits;
  dataplane.idle_sleep = config.idle_sleep = next.idle_sleep;
  dataplane.icmp_errors_per_second = config.icmp_errors_per_second = next.icmp_errors_per_second;
  SetLogLevel(config.log_level = next.log_level);
  co_return OkStatus();
}

void Appliance::Handle(Punt::Kind kind, const Punt& punt) {
  OwnedPacket packet(punt.packet);
  if (kind == Punt::kForGateway || kind == Punt::kForHost) {
    neighbours.Send({punt.egress, punt.next_hop},
                    {std::move(packet), punt.ingress, punt.parameter});
  } else if (kind == Punt::kError) {
    local.Complain(packet.get(), punt.ingress, punt.error, punt.parameter);
  } else if (kind == Punt::kLocal) {
    dataplane.control_counters().delivered.Add();
    local.Receive(packet.get(), punt.ingress);
  } else {
    const EthernetHeader& ethernet = EthernetOf(packet.get());
    const Bytes payload = PayloadOf(packet.get());
    const std::optional<Discovery> message =
        ethernet.type == ether_type::kArp ? ParseArp(payload) : ParseNdp(payload);
    if (!message || !ethernet.source.IsUnicast()) {
      dataplane.control_counters().CountDrop(Drop::kBadDiscovery);
      return;
    }
    dataplane.control_counters().delivered.Add();
    neighbours.Receive(punt.ingress, *message, ethernet.source);
    // Linux asks for itself, and needs the answers. Roost answers for both.
    if (!message->is_question) taps.Deliver(punt.ingress, packet.get());
  }
}

Task<> Appliance::ServeInbox() {
  Inbox& inbox = dataplane.inbox;
  while (true) {
    for (size_t kind = 0; kind < Punt::kKinds; ++kind) {
      std::array<Punt, 2 * kBurst> punts;
      const size_t count = inbox.punts(static_cast<Punt::Kind>(kind)).Pop(punts);
      for (const Punt& punt : std::span(punts).first(count))
        Handle(static_cast<Punt::Kind>(kind), punt);
    }
    output.Flush();
    if (inbox.PrepareToSleep()) {
      co_await loop.Readable(inbox.bell());
    } else {
      co_await loop.Yield();
    }
  }
}

Task<> Appliance::KeepNeighbours() {
  Clock::time_point next_look;  // Looking at the groups takes as long for one gateway as for many.
  while (true) {
    const bool more = neighbours.Expire();
    output.Flush();
    if (Clock::now() >= next_look && neighbours.TakeSilentChanged()) {
      routes.FailOver();
      next_look = Clock::now() + milliseconds(10);
    }
    co_await loop.Sleep(more ? milliseconds(0) : milliseconds(10));
  }
}

Task<> Appliance::WatchWorkers() {
  constexpr int kSilentSeconds = 3;
  std::vector<uint64_t> polls(dataplane.workers());
  std::vector<int> silent(dataplane.workers());
  while (true) {
    co_await loop.Sleep(std::chrono::seconds(1));
    for (size_t i = 0; i < polls.size(); ++i) {
      const uint64_t now = dataplane.counters[i].polls.Read();
      silent[i] = std::exchange(polls[i], now) == now ? silent[i] + 1 : 0;
      if (silent[i] == kSilentSeconds) LogError("worker {} is stuck", i);
    }
    healthy_ = std::ranges::max(silent) < kSilentSeconds;
  }
}

}  // namespace roost
