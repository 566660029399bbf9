#include "tools/bench/rig.h"

#include "daemon/tables/flow_change.h"
#include "daemon/tables/route_change.h"
#include "lib/formats/rules/rule_syntax.h"
#include "lib/synthetic/generate.h"

namespace roost::bench {
namespace {

// In a subnet that no table has routes into.
IpAddress GatewayOf(GroupId hop, bool twin = false) {
  return Address<Ipv6>::FromNumber(Uint128{0xfe80} << 112 | (twin ? 0x10000 : 0) | hop);
}

Task<Status> StartWithGateways(Appliance& appliance) {
  CO_RETURN_IF_ERROR(co_await appliance.Recall());
  CO_RETURN_IF_ERROR(co_await appliance.Start());
  NeighbourChange change(appliance.statics, false);
  for (GroupId hop = 1; hop <= kNextHops; ++hop) {
    for (const bool twin : {false, true})
      change.Stage({"out", GatewayOf(hop, twin), Rig::MacOf(hop)});
  }
  co_return co_await appliance.transactions.Run(change);
}

template <typename Family>
Task<Status> Load(Appliance& appliance, const RouteList<Family>& table, Balance balance) {
  RouteChange change(appliance.routes, {});
  std::vector<RouteChange::Shared> by_hop(kNextHops + 1);
  for (GroupId hop = 1; hop <= kNextHops; ++hop) {
    RouteAttributes attributes = {Rig::TargetOf(hop)};
    attributes.target.balance = balance;
    if (balance == Balance::kTwoChoice)
      attributes.target.nexthops.push_back({GatewayOf(hop, true), "out"});
    CO_ASSIGN_OR_RETURN(by_hop[hop], change.Share(attributes, false));
  }
  for (const auto& [prefix, hop] : table) CO_RETURN_IF_ERROR(change.Stage(prefix, by_hop[hop]));
  co_return co_await appliance.transactions.Run(change);
}

Task<Status> ReplaceRules(Appliance& appliance, const RuleList& rules, std::string_view written) {
  RuleChange change(appliance.rules, {.replace = true});
  if (!written.empty()) {
    CO_ASSIGN_OR_RETURN(const Rule rule, ParseRule(written));
    CO_RETURN_IF_ERROR(change.Stage(rule));
  }
  for (const StoredRule& rule : rules)
    CO_RETURN_IF_ERROR(change.Stage({rule.priority, "", rule.match}));
  co_return co_await appliance.transactions.Run(change);
}

Task<Status> ClearFlows(Appliance& appliance, bool learn) {
  FlowConfig settings = appliance.flows.settings;
  settings.learn = learn;
  FlowChange change(appliance.flows, {.clear = true, .settings = settings});
  co_return co_await appliance.transactions.Run(change);
}

}  // namespace

Target Rig::TargetOf(GroupId hop) { return {RouteType::kUnicast, {{GatewayOf(hop), "out"}}}; }

StatusOr<std::unique_ptr<Rig>> Rig::Start(const Session& session, uint64_t flow_capacity) {
  Config config;
  config.control = session.cpus[1 % session.cpus.size()];
  config.workers = {session.cpus[0]};
  config.isa = session.isa;
  config.flows.capacity = flow_capacity;
  config.connections.capacity = flow_capacity;
  config.flows.tags = session.tags;
  config.icmp_errors_per_second = 0;
  for (const char* name : {"in", "out"}) {
    PortConfig& port = config.ports.emplace_back();
    port.name = name;
    port.device = fmt::format("net_ring_{}", name);
    port.mac = {{2, 0, 0, 0, 0, static_cast<uint8_t>(config.ports.size())}};
  }
  ASSIGN_OR_RETURN(Hardware hardware, Hardware::Open(config, false));
  auto rig = std::make_unique<Rig>(config, std::move(hardware));
  RETURN_IF_ERROR(rig->Control(StartWithGateways));

  // What a ring port sends comes back to it, so the announcements have to go.
  rig->dataplane_.ports[1]->polled = false;
  rig->dataplane_.rcu.Online(0);
  while (rig->worker_.Poll() != 0) {
  }
  rig->dataplane_.rcu.Offline(0);
  for (rte_mbuf* packet = nullptr; rte_eth_rx_burst(rig->out(), 0, &packet, 1) == 1;)
    rte_pktmbuf_free(packet);
  return rig;
}

Rig::Rig(const Config& config, Hardware hardware)
    : dataplane_(config, std::move(hardware)),
      appliance_(config, dataplane_, loop_),
      worker_(dataplane_, 0) {
  loop_.Spawn(ServeJobs());
  control_ = std::jthread([this] {
    PinThread(appliance_.config.control.value_or(0)).IgnoreError();
    loop_.Run();
  });
}

Rig::~Rig() { loop_.Stop(); }

Task<> Rig::ServeJobs() {
  while (true) {
    dataplane_.counters[0].polls.Add();  // Or the worker would be reported as stuck.
    co_await loop_.Sleep(std::chrono::milliseconds(10));
    Job job;
    {
      const std::lock_guard lock(mutex_);
      job = std::exchange(job_, nullptr);
    }
    if (!job) continue;
    const Status status = co_await job(appliance_);
    std::exchange(done_, {}).set_value(status);
  }
}

Status Rig::Control(Job job) {
  std::future<Status> done = done_.get_future();
  {
    const std::lock_guard lock(mutex_);
    job_ = std::move(job);
  }
  return done.get();
}

template <typename Family>
Status Rig::LoadRoutes(const RouteList<Family>& table, Balance balance) {
  return Control([&](Appliance& appliance) { return Load(appliance, table, balance); });
}

Status Rig::LoadRules(const RuleList& rules, std::string_view written) {
  return Control([&](Appliance& appliance) { return ReplaceRules(appliance, rules, written); });
}

Status Rig::SetLearning(bool learn) {
  return Control([&](Appliance& appliance) { return ClearFlows(appliance, learn); });
}

std::vector<RuleCounts> Rig::RuleCounters() const {
  const RuleSet& set = *dataplane_.tables.rules;
  std::vector<RuleCounts> counts;
  for (const auto& [priority, slot] : set.by_priority()) counts.push_back(set.counts(slot));
  return counts;
}

StatusOr<Flows::Counts> Rig::FlowCounts(bool is_v6) {
  Flows::Counts counts;
  RETURN_IF_ERROR(Control([&](Appliance& appliance) -> Task<Status> {
    counts = appliance.flows.counts(is_v6);
    co_return OkStatus();
  }));
  return counts;
}

template <typename Family>
StatusOr<size_t> Rig::Teach(std::span<const FlowKey<Family>> flows) {
  constexpr int kMostRounds = 400;
  const PageArray<FlowKey<Family>> all((flows.size() / kRound + 1) * kRound);
  const PageArray<GroupId> hops(all.size());
  for (size_t i = 0; i < all.size(); ++i) all[i] = flows[i % flows.size()];
  size_t learned = 0;
  for (int round = 0; round < kMostRounds && learned != flows.size(); ++round) {
    Forward(all, hops);
    ASSIGN_OR_RETURN(const Flows::Counts counts, FlowCounts(Family::kIsV6));
    if (std::exchange(learned, counts.learned) == counts.learned && learned != 0) break;
  }
  return learned;
}

template <typename Family>
std::optional<FlowKey<Family>> Rig::FlowIn(const Match& match, Random& random) const {
  FlowKey<Family> flow = synthetic::FlowIn<Family>(match, random);
  if (!HasPorts(flow.protocol)) {
    // No packet matches such a rule, and rte_acl would take its absent ports for zero.
    if (match.sport || match.dport) return std::nullopt;
    flow.source_port = flow.destination_port = 0;
  }
  if (dataplane_.interfaces.table().CheckAddresses(flow.source, flow.destination, 0).result !=
      AddressCheck::kForward)
    return std::nullopt;
  return flow;
}

template StatusOr<size_t> Rig::Teach(std::span<const FlowKey<Ipv4>>);
template StatusOr<size_t> Rig::Teach(std::span<const FlowKey<Ipv6>>);
template std::optional<FlowKey<Ipv4>> Rig::FlowIn(const Match&, Random&) const;
template std::optional<FlowKey<Ipv6>> Rig::FlowIn(const Match&, Random&) const;
template Status Rig::LoadRoutes(const RouteList<Ipv4>&, Balance);
template Status Rig::LoadRoutes(const RouteList<Ipv6>&, Balance);

}  // namespace roost::bench
