// The worker's whole loop behind rules, beside the bare loop with DPDK's tables.
#include <absl/container/flat_hash_set.h>

#include "lib/synthetic/generate.h"
#include "tools/bench/pipeline.h"

namespace roost::bench {
namespace {

// Between sites that the table has routes for, so that the route lookups go to its depths.
template <typename Family>
RuleList RulesWithin(const RouteList<Family>& table) {
  Random random(1);
  std::vector<Address<Family>> sites(kGeneratedRules / 8);
  for (Address<Family>& site : sites)
    site = synthetic::AddressIn(table[random.Below(table.size())].prefix, random);
  const std::vector<StoredRule> rules =
      synthetic::FirewallLikeRules<Family>(kGeneratedRules, sites, random);
  return {rules.begin(), rules.end()};
}

// So many flows, or as many as the rules have room for.
template <typename Family>
std::vector<FlowKey<Family>> DistinctFlows(const Rig& rig, const RuleList& rules, size_t count) {
  Random random(2);
  absl::flat_hash_set<FlowKey<Family>> seen;
  std::vector<FlowKey<Family>> flows;
  for (size_t tries = 0; flows.size() < count && tries < 32 * count; ++tries) {
    const auto flow = rig.FlowIn<Family>(rules[random.Below(rules.size())].match, random);
    if (flow && seen.insert(*flow).second) flows.push_back(*flow);
  }
  return flows;
}

template <typename Family>
Status BenchFilter(const Pipeline<Family>& pipeline, const PageArray<FlowKey<Family>>& traffic) {
  RETURN_IF_ERROR(pipeline.rig.SetLearning(false));
  BareFilter<Family> filter(pipeline.acl, pipeline.rules.size(), nullptr);
  ASSIGN_OR_RETURN(Result result, pipeline.Compare(pipeline.Name("filter"), traffic, filter));
  pipeline.session.report(result.Note("rules", static_cast<double>(pipeline.rules.size()))
                              .Note("flows", static_cast<double>(pipeline.flows.size())));
  return OkStatus();
}

template <typename Family>
Status BenchLearned(const Pipeline<Family>& pipeline, const PageArray<FlowKey<Family>>& traffic) {
  Rig& rig = pipeline.rig;
  RETURN_IF_ERROR(rig.SetLearning(true));
  ASSIGN_OR_RETURN(const size_t learned, rig.Teach<Family>(pipeline.flows));
  RteHash<Family> table(pipeline.session.flows / 9 * 10, RteHash<Family>::kOneThread);
  BareFilter<Family> filter(pipeline.acl, pipeline.rules.size(), &table);
  const Counter& hits = rig.dataplane().counters[0].flows[Family::kIsV6].hits;
  const uint64_t before = hits.Read();
  ASSIGN_OR_RETURN(Result result, pipeline.Compare(pipeline.Name("flows"), traffic, filter));
  const auto sent = static_cast<double>(kQueries * (kRuns + 1));
  pipeline.session.report(result.Note("rules", static_cast<double>(pipeline.rules.size()))
                              .Note("flows", static_cast<double>(pipeline.flows.size()))
                              .Note("learned", static_cast<double>(learned))
                              .Note("hit_share", static_cast<double>(hits.Read() - before) / sent));
  return OkStatus();
}

// The work and the peer of `flows`, with every route balanced, and TCP in mid-stream.
template <typename Family>
Status BenchPinned(const Pipeline<Family>& pipeline, const PageArray<FlowKey<Family>>& flows,
                   const RouteList<Family>& routes) {
  Rig& rig = pipeline.rig;
  const PageArray<FlowKey<Family>> traffic(flows.size());
  for (size_t i = 0; i < flows.size(); ++i) traffic[i] = Rig::WithFlags(flows[i], tcp_flag::kAck);
  RETURN_IF_ERROR(rig.SetLearning(true));
  RETURN_IF_ERROR(rig.LoadRoutes(routes, Balance::kTwoChoice));
  const PageArray<GroupId> hops(traffic.size());
  rig.Forward(traffic, hops);
  RETURN_IF_ERROR(rig.SetLearning(true));
  RteHash<Family> table(pipeline.session.flows / 9 * 10, RteHash<Family>::kOneThread);
  BareFilter<Family> filter(pipeline.acl, pipeline.rules.size(), &table);
  ASSIGN_OR_RETURN(Result result, pipeline.Compare(pipeline.Name("pinned"), traffic, filter));
  const balance::PathLoads& loads = rig.dataplane().tables.connections->loads;
  pipeline.session.report(result.Note("rules", static_cast<double>(pipeline.rules.size()))
                              .Note("pins", loads.total(Family::kIsV6)));
  RETURN_IF_ERROR(rig.LoadRoutes(routes));
  // The next cases need the records.
  return rig.Control([](Appliance& appliance) -> Task<Status> {
    co_await appliance.connections.UnpinIf([](auto /*path*/) { return true; });
    co_return OkStatus();
  });
}

template <typename Family>
Status BenchStateless(Pipeline<Family>& pipeline, const RouteList<Family>& routes) {
  const PageArray<FlowKey<Family>> traffic(kQueries);
  Random random(3);
  for (size_t i = 0; i < kQueries; ++i)
    traffic[i] = pipeline.flows[random.Below(pipeline.flows.size())];
  RETURN_IF_ERROR(pipeline.rig.LoadRules(pipeline.rules));
  RETURN_IF_ERROR(pipeline.acl.Build(pipeline.rules));
  pipeline.acl.UseFastest({traffic.data(), kQueries / 16});
  if (pipeline.session.Wants(pipeline.Name("filter")))
    RETURN_IF_ERROR(BenchFilter(pipeline, traffic));
  if (pipeline.session.Wants(pipeline.Name("flows")))
    RETURN_IF_ERROR(BenchLearned(pipeline, traffic));
  return pipeline.session.Wants(pipeline.Name("pinned")) ? BenchPinned(pipeline, traffic, routes)
                                                         : OkStatus();
}

template <typename Family>
Status BenchFamily(Session& session, Rig& rig, RouteList<Family> table, const RuleList& given) {
  std::vector<std::string> cases = ConnectionCases<Family>();
  cases.insert(cases.begin(), {Pipeline<Family>::Name("filter"), Pipeline<Family>::Name("flows"),
                               Pipeline<Family>::Name("pinned")});
  if (!Family::kIsV6) cases.insert(cases.end(), kEdgeCases.begin(), kEdgeCases.end());
  if (table.empty() || !session.WantsAny(cases)) return OkStatus();
  RuleList rules = RulesFor(Family::kIsV6, given);
  if (rules.empty()) rules = RulesWithin(table);
  // So that each flow has a route.
  if (table[0].prefix.length != 0) table.insert(table.begin(), {{}, 1});
  RETURN_IF_ERROR(rig.LoadRoutes(table));
  ASSIGN_OR_RETURN(const RteFib<Family> fib, RteFib<Family>::Build(table));
  Pipeline<Family> pipeline = {session, rig, fib, rules,
                               DistinctFlows<Family>(rig, rules, session.flows)};
  if (pipeline.flows.empty()) return Invalid("no flow inside these rules can be forwarded");
  RETURN_IF_ERROR(BenchStateless(pipeline, table));
  RETURN_IF_ERROR(BenchConnections(pipeline));
  if constexpr (!Family::kIsV6) return BenchEdge(pipeline, table);
  return OkStatus();
}

}  // namespace

Status BenchPipeline(Session& session) {
  RuleList rules;
  if (!session.rules.empty()) {
    ASSIGN_OR_RETURN(rules, ReadRules(session.rules));
  }
  ASSIGN_OR_RETURN(PerFamily<RouteList> tables, ReadTables(session.files));
  ASSIGN_OR_RETURN(const auto rig,
                   Rig::Start(session, std::max<uint64_t>(session.flows, FlowConfig().capacity)));
  RETURN_IF_ERROR(BenchFamily(session, *rig, std::move(tables.v4), rules));
  return BenchFamily(session, *rig, std::move(tables.v6), rules);
}

}  // namespace roost::bench
