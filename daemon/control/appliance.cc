#include "daemon/control/appliance.h"

#include "daemon/control/backup.h"
#include "daemon/store/connection_file.h"
#include "lib/base/memory.h"
#include "lib/base/text.h"

namespace roost {

using std::chrono::milliseconds;

Appliance::Appliance(Config settings, Dataplane& shared, Loop& shared_loop)
    : config(std::move(settings)),
      dataplane(shared),
      loop(shared_loop),
      transactions(loop, dataplane.tables.reclaimer),
      output(dataplane, dataplane.workers()),
      neighbours(dataplane, output, config.neighbours),
      statics{dataplane.interfaces, neighbours},
      generations(dataplane, config.flows.learn),
      connections(dataplane, generations, transactions, loop, config),
      pins(dataplane.tables, connections, loop),
      groups(dataplane, neighbours, pins),
      routes(dataplane.tables, groups, loop),
      flows(dataplane, groups, generations, loop, config),
      sets(dataplane, loop),
      rules{dataplane, groups, flows, connections, sets, loop},
      taps(config, dataplane, output, loop),
      local(dataplane, output, neighbours, taps, connections, loop),
      bonds(dataplane, output),
      links(config, dataplane, output, transactions, routes, neighbours, taps, bonds),
      wiring(*this, dataplane.interfaces, routes),
      reloading(loop),
      talkers(dataplane.samples),
      sflow(config, dataplane, loop),
      rule_log(rules) {
  taps.on_frame = [this](Bytes frame, InterfaceId egress) { local.SendFrame(frame, egress); };
  taps.on_packet = [this](Bytes packet) { local.SendPacket(packet); };
}

Task<Status> Appliance::OpenState() {
  if (config.state.empty()) {
    LogWarning(
        "'state' is false: nothing is stored, and a restart forgets all routes, flows and rules");
    co_return OkStatus();
  }
  const Clock::time_point start = Clock::now();
  CO_ASSIGN_OR_RETURN(std::unique_ptr<Store> store, Store::Open(config.state));
  CO_ASSIGN_OR_RETURN(const Renames renames, store->FollowPorts(config.Devices()));
  CO_ASSIGN_OR_RETURN(const RestoredRows rows, co_await RestoreAtStart(*this, *store));
  transactions.UseStore(std::move(store));
  LogInfo("restored {} routes, {} flows, {} rules and {} neighbours in {:.2f} s", rows.routes,
          rows.flows, rows.rules, rows.neighbours,
          std::chrono::duration<double>(Clock::now() - start).count());
  if (rows.sets != 0) LogInfo("restored {} sets with {} entries", rows.sets, rows.entries);
  connections.Restore(ConnectionFileOf(config.state));
  pins.Restore(PinFileOf(config.state), renames);
  co_return OkStatus();
}

Task<Status> Appliance::Recall() {
  CO_RETURN_IF_ERROR(taps.Open(config));
  taps.Commit();
  links.Poll();
  CO_RETURN_IF_ERROR(wiring.Start());
  co_await taps.Prune(config);
  if (config.kernel_addresses) CO_RETURN_IF_ERROR(co_await links.Want(config, wiring.taken()));
  co_return co_await OpenState();
}

Task<Status> Appliance::StartMirror(uint32_t table) {
  CO_ASSIGN_OR_RETURN(const TagId tag, routes.tags.Acquire(kKernelTag));
  mirror.emplace(table, KernelTargets(dataplane.interfaces), routes, transactions, tag);
  co_return co_await mirror->Start();
}

Task<Status> Appliance::Start() {
  transactions.start_margin = [this] {
    return groups.StartMargin() + routes.StartMargin() + rules.StartMargin() + sets.StartMargin();
  };
  memory::Hold(transactions.start_margin());
  if (config.kernel_table) CO_RETURN_IF_ERROR(co_await StartMirror(*config.kernel_table));
  loop.Spawn(ServeInbox());
  loop.Spawn(KeepNeighbours());
  loop.Spawn(links.Run());
  loop.Spawn(WatchWorkers());
  loop.Spawn(flows.Learn());
  loop.Spawn(connections.ServeOpenings());
  loop.Spawn(connections.Sweep());
  loop.Spawn(sets.Expire());
  if (transactions.has_store()) loop.Spawn(sets.Purge(transactions));
  loop.Spawn(talkers.Run(loop));
  loop.Spawn(rule_log.Run());
  sflow.Configure();
  co_return OkStatus();
}

void Appliance::Stop() {
  if (!transactions.has_store()) return;
  connections.Save(ConnectionFileOf(config.state));
  pins.Save(PinFileOf(config.state));
}

void Appliance::HandleDiscovery(const Punt& punt) {
  const EthernetHeader& ethernet = EthernetOf(punt.packet);
  const Bytes payload = PayloadOf(punt.packet);
  const std::optional<Discovery> message =
      ethernet.type == ether_type::kArp ? ParseArp(payload) : ParseNdp(payload);
  if (!message || !ethernet.source.IsUnicast()) {
    dataplane.NoteDrop(punt.packet, {Drop::kBadDiscovery, punt.ingress});
    return;
  }
  dataplane.control_counters().delivered.Add();
  neighbours.Receive(punt.ingress, *message, ethernet.source);
  // Linux asks for itself, and needs the answers. Roost answers for both.
  if (!message->is_question) taps.Deliver(punt.ingress, punt.packet);
}

void Appliance::Handle(Punt::Kind kind, const Punt& punt) {
  OwnedPacket packet(punt.packet);
  if (kind == Punt::kForGateway || kind == Punt::kForHost)
    return neighbours.Resolve({punt.egress, punt.next_hop}, {punt.worker, punt.line});
  if (kind == Punt::kError && punt.egress == kHostInterface)
    return local.TellLinux(PayloadOf(packet.get()), punt.error, punt.parameter);
  if (kind == Punt::kError)
    return local.SendError(packet.get(), punt.ingress, punt.error, punt.parameter);
  if (kind == Punt::kDiscovery) return HandleDiscovery(punt);
  dataplane.control_counters().delivered.Add();
  if (kind != Punt::kLink) return local.Receive(packet.get(), punt.ingress);
  if (dataplane.interfaces[punt.ingress].is_member)
    return bonds.Receive(punt.ingress, packet.get());
  taps.Deliver(punt.ingress, packet.get());
}

Task<> Appliance::ServeInbox() {
  Inbox& inbox = dataplane.inbox;
  while (true) {
    inbox.Serve([this](Punt::Kind kind, const Punt& punt) { Handle(kind, punt); });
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
