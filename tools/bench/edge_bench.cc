// The worker's whole loop behind one rule, with a set or a limit.
#include <absl/container/btree_set.h>

#include "daemon/tables/set_change.h"
#include "lib/synthetic/generate.h"
#include "tools/bench/churn.h"
#include "tools/bench/pipeline.h"

namespace roost::bench {
namespace {

using Packets4 = PageArray<FlowKey<Ipv4>>;

// What the bare loop adds: the sources in a second rte_fib, and a counter for those that are in.
class BareSet {
 public:
  explicit BareSet(const RteFib<Ipv4>& fib) : fib_(fib) {}

  void Take(size_t place, const Ipv4Header& ip) {
    sources_[place] = ip.source.number();
    sizes_[place] = ip.packet_size();
  }

  void Count(size_t packets) {
    uint64_t found[kBurst];
    fib_.Lookup(sources_, found, static_cast<int>(packets));
    RuleCounts counts = counts_;
    for (size_t i = 0; i < packets; ++i) {
      counts.packets += found[i];
      counts.bytes += found[i] * sizes_[i];
    }
    counts_ = counts;
  }

  std::vector<RuleCounts> RuleCounters() const { return {counts_}; }

 private:
  const RteFib<Ipv4>& fib_;
  uint32_t sources_[kBurst] = {};
  uint32_t sizes_[kBurst] = {};
  RuleCounts counts_;
};

// Of networks, no shorter than /16 and as routes are spread, and a fifth of hosts anywhere.
RouteList<Ipv4> BlockList(size_t size, const RouteList<Ipv4>& table) {
  Random random(6);
  absl::btree_set<Prefix<Ipv4>> prefixes;
  for (size_t tries = 0; prefixes.size() < size / 5 * 4 && tries < 4 * table.size(); ++tries) {
    const Prefix<Ipv4>& prefix = table[random.Below(table.size())].prefix;
    if (prefix.length >= 16) prefixes.insert(prefix);
  }
  while (prefixes.size() < size) prefixes.insert({synthetic::AnyAddress<Ipv4>(random), 32});
  RouteList<Ipv4> list;
  for (const Prefix<Ipv4>& prefix : prefixes) list.push_back({prefix, 1});
  return list;
}

// Each packet has another destination inside the table, and the source that source(random) gives.
template <typename Source>
Packets4 TrafficFrom(Rig& rig, const RouteList<Ipv4>& table, const Source& source) {
  Packets4 traffic(kQueries);
  Random random(7);
  for (size_t i = 0; i < kQueries;) {
    const auto destination = synthetic::AddressIn(table[random.Below(table.size())].prefix, random);
    traffic[i] = {source(random), destination, i, i >> 16, protocol::kUdp};
    const AddressCheck check =
        rig.dataplane().interfaces.table().CheckAddresses(traffic[i].source, destination, 0);
    i += check.result == AddressCheck::kForward ? 1 : 0;
  }
  return traffic;
}

Task<Status> FillSet(Appliance& appliance, const RouteList<Ipv4>& list) {
  SetChange change(appliance.sets, {.replace = true});
  CO_RETURN_IF_ERROR(change.Open("list", SetChange::Aim::kMake));
  for (const auto& entry : list) CO_RETURN_IF_ERROR(change.Stage(entry.prefix, kNever));
  co_return co_await appliance.transactions.Run(change);
}

// Bans a host, or lifts the ban of a while ago, each in a transaction of its own.
Task<StatusOr<size_t>> Ban(Appliance& appliance, size_t number) {
  constexpr size_t kBanned = 100;
  const bool lifts = number % 2 == 1 && number / 2 >= kBanned;
  const auto host = Address<Ipv4>::FromNumber(Mix(lifts ? number - 1 - 2 * kBanned : number));
  SetChange change(appliance.sets, {});
  CO_RETURN_IF_ERROR(change.Open("list", SetChange::Aim::kAlter));
  CO_RETURN_IF_ERROR(change.Stage({host, 32}, lifts ? kNotThere : SetChange::After(600)));
  CO_RETURN_IF_ERROR(co_await appliance.transactions.Run(change));
  co_return 1;
}

Status BenchSets(const Pipeline<Ipv4>& pipeline, const RouteList<Ipv4>& table) {
  Session& session = pipeline.session;
  Rig& rig = pipeline.rig;
  const RouteList<Ipv4> list = BlockList(session.flows, table);
  const Packets4 traffic = TrafficFrom(rig, table, [&](Random& random) {
    return random.Below(2) == 0
               ? synthetic::AnyAddress<Ipv4>(random)
               : synthetic::AddressIn(list[random.Below(list.size())].prefix, random);
  });
  RETURN_IF_ERROR(rig.Control([&](Appliance& appliance) { return FillSet(appliance, list); }));
  RETURN_IF_ERROR(rig.LoadRules({}, "1 from @list accept"));
  if (session.Wants("set4")) {
    ASSIGN_OR_RETURN(const RteFib<Ipv4> fib, RteFib<Ipv4>::Build(list));
    BareSet peer(fib);
    ASSIGN_OR_RETURN(Result result, pipeline.Compare("set4", traffic, peer));
    const auto packets = static_cast<double>(kQueries * (kRuns + 1));
    session.report(
        result.Note("prefixes", static_cast<double>(list.size()))
            .Note("member_share", static_cast<double>(peer.RuleCounters()[0].packets) / packets));
  }
  if (!session.Wants("set4/churn")) return OkStatus();
  return UnderChurn(
      session, rig, "set4/churn", traffic, 1000,
      [](Appliance& appliance, size_t first, size_t /*wanted*/) { return Ban(appliance, first); });
}

// The limit is never reached, so that every packet takes the whole way. The same flows, but for
// their port, meet a rule that accepts. All are learned.
Status BenchLimit(const Pipeline<Ipv4>& pipeline, const RouteList<Ipv4>& table,
                  const std::string& name, std::string_view limit) {
  constexpr uint32_t kSources = 50'000;
  Rig& rig = pipeline.rig;
  const Packets4 all = TrafficFrom(rig, table, [](Random& random) {
    return Address<Ipv4>::FromNumber(Mix(random.Below(kSources)));
  });
  std::vector<FlowKey<Ipv4>> flows;
  for (size_t i = 0; i < std::min<size_t>(pipeline.session.flows, kQueries) / 2 * 2; ++i)
    flows.emplace_back(all[i / 2]).destination_port = 1 + i % 2;
  RETURN_IF_ERROR(rig.LoadRules({{2}}, fmt::format("1 dport 1 limit {} accept", limit)));
  RETURN_IF_ERROR(rig.Teach<Ipv4>(flows).status());
  const std::array traffic = {Packets4(kQueries), Packets4(kQueries)};
  Random random(8);
  for (size_t i = 0; i < kQueries; ++i) {
    const size_t pair = random.Below(flows.size() / 2);
    for (const size_t side : {0, 1}) traffic[side][i] = flows[2 * pair + side];
  }
  const PageArray<GroupId> limited(kQueries);
  const PageArray<GroupId> accepted(kQueries);
  const Result result =
      Race(name, kQueries,
           {{"Roost", [&] { return rig.Forward(traffic[0], limited); }},
            {"Roost with accept", [&] { return rig.Forward(traffic[1], accepted); }}});
  RETURN_IF_ERROR(CheckSame(name, limited, accepted));
  pipeline.session.report(result);
  return OkStatus();
}

}  // namespace

Status BenchEdge(const Pipeline<Ipv4>& pipeline, const RouteList<Ipv4>& table) {
  Session& session = pipeline.session;
  if (!session.WantsAny(kEdgeCases)) return OkStatus();
  RETURN_IF_ERROR(pipeline.rig.SetLearning(true));
  if (session.WantsAny({"set4", "set4/churn"})) RETURN_IF_ERROR(BenchSets(pipeline, table));
  if (session.Wants("limit4")) RETURN_IF_ERROR(BenchLimit(pipeline, table, "limit4", "500mpps"));
  if (!session.Wants("limit4/per-source")) return OkStatus();
  return BenchLimit(pipeline, table, "limit4/per-source", "1mpps per-source");
}

}  // namespace roost::bench
