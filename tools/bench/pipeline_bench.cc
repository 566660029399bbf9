// The worker's whole loop behind rules, beside the bare loop with DPDK's tables.
#include <absl/container/flat_hash_set.h>

#include "lib/synthetic/generate.h"
#include "tools/bench/bare_filter.h"
#include "tools/bench/bare_loop.h"

namespace roost::bench {
namespace {

constexpr size_t kPipelineFlows = 1'000'000;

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

// A million flows, or as many as the rules have room for.
template <typename Family>
std::vector<FlowKey<Family>> DistinctFlows(const Rig& rig, const RuleList& rules) {
  Random random(2);
  absl::flat_hash_set<FlowKey<Family>> seen;
  std::vector<FlowKey<Family>> flows;
  for (size_t tries = 0; flows.size() < kPipelineFlows && tries < 32 * kPipelineFlows; ++tries) {
    const auto flow = rig.FlowIn<Family>(rules[random.Below(rules.size())].match, random);
    if (flow && seen.insert(*flow).second) flows.push_back(*flow);
  }
  return flows;
}

template <typename Family>
class PipelineBench {
 public:
  PipelineBench(Session& session, Rig& rig, const RteFib<Family>& fib, RuleList rules)
      : session_(session),
        rig_(rig),
        fib_(fib),
        rules_(std::move(rules)),
        flows_(DistinctFlows<Family>(rig, rules_)) {}

  static std::string Name(std::string_view work) {
    return fmt::format("{}{}", work, Family::kIsV6 ? 6 : 4);
  }

  Status Run() {
    if (flows_.empty()) return Invalid("no flow inside these rules can be forwarded");
    Random random(3);
    for (size_t i = 0; i < kQueries; ++i) traffic_[i] = flows_[random.Below(flows_.size())];
    RETURN_IF_ERROR(rig_.LoadRules(rules_));
    RETURN_IF_ERROR(acl_.Build(rules_));
    acl_.UseFastest({traffic_.data(), kQueries / 16});
    if (session_.Wants(Name("filter"))) RETURN_IF_ERROR(Filter());
    return session_.Wants(Name("flows")) ? Flows() : OkStatus();
  }

 private:
  Status Filter() {
    RETURN_IF_ERROR(rig_.SetLearning(false));
    ASSIGN_OR_RETURN(const Result result, Compare(Name("filter"), nullptr));
    session_.report(result);
    return OkStatus();
  }

  Status Flows() {
    RETURN_IF_ERROR(rig_.SetLearning(true));
    ASSIGN_OR_RETURN(const size_t learned, rig_.Teach<Family>(flows_));
    RteHash<Family> table(kPipelineFlows / 9 * 10, RteHash<Family>::kOneThread);
    const Counter& hits = rig_.dataplane().counters[0].flows[Family::kIsV6].hits;
    const uint64_t before = hits.Read();
    ASSIGN_OR_RETURN(Result result, Compare(Name("flows"), &table));
    const auto sent = static_cast<double>(kQueries * (kRuns + 1));
    session_.report(result.Note("learned", static_cast<double>(learned))
                        .Note("hit_share", static_cast<double>(hits.Read() - before) / sent));
    return OkStatus();
  }

  // Both sides must send each packet to the same next hop, and count the same for each rule.
  StatusOr<Result> Compare(const std::string& name, RteHash<Family>* table) {
    BareFilter<Family> filter(acl_, rules_.size(), table);
    const BareLoop bare(rig_, session_.isa, fib_, filter);
    const PageArray<GroupId> ours(kQueries);
    const PageArray<GroupId> theirs(kQueries);
    const std::vector<Contender> sides = {
        {"Roost", [&] { return rig_.Forward(traffic_, ours); }},
        {"bare loop", [&] { return rig_.Forward(traffic_, theirs, [&] { return bare.Poll(); }); }}};
    const std::vector<RuleCounts> before = CountsOfRoost();
    for (const Contender& side : sides) side.run();  // In this the bare loop learns its flows.
    Result result = Race(name, kQueries, sides);

    RETURN_IF_ERROR(CheckSame(name, ours, theirs));
    if (std::count(ours.data(), ours.data() + kQueries, 0) != 0)
      return Failed("{}: packets were not forwarded", name);
    const std::vector<RuleCounts> after = CountsOfRoost();
    for (size_t i = 0; i < rules_.size(); ++i) {
      const RuleCounts& wanted = filter.counts()[i + 1];
      if (after[i].packets - before[i].packets != wanted.packets ||
          after[i].bytes - before[i].bytes != wanted.bytes) {
        return Failed("{}: the counters of rule {} differ", name, rules_[i].priority);
      }
    }
    return result.Note("rules", static_cast<double>(rules_.size()))
        .Note("flows", static_cast<double>(flows_.size()));
  }

  std::vector<RuleCounts> CountsOfRoost() const {
    const RuleSet& set = *rig_.dataplane().tables.rules;
    std::vector<RuleCounts> counts;
    for (const auto& [priority, slot] : set.by_priority()) counts.push_back(set.counts(slot));
    return counts;
  }

  Session& session_;
  Rig& rig_;
  const RteFib<Family>& fib_;
  RuleList rules_;
  std::vector<FlowKey<Family>> flows_;
  PageArray<FlowKey<Family>> traffic_{kQueries};
  RteAcl<Family> acl_;
};

template <typename Family>
Status BenchFamily(Session& session, Rig& rig, RouteList<Family> table, const RuleList& given) {
  using Bench = PipelineBench<Family>;
  if (table.empty() || !session.WantsAny({Bench::Name("filter"), Bench::Name("flows")}))
    return OkStatus();
  RuleList rules = RulesFor(Family::kIsV6, given);
  if (rules.empty()) rules = RulesWithin(table);
  // So that each flow has a route.
  if (table[0].prefix.length != 0) table.insert(table.begin(), {{}, 1});
  RETURN_IF_ERROR(rig.LoadRoutes(table));
  ASSIGN_OR_RETURN(const RteFib<Family> fib, RteFib<Family>::Build(table));
  return Bench(session, rig, fib, std::move(rules)).Run();
}

}  // namespace

Status BenchPipeline(Session& session) {
  RuleList rules;
  if (!session.rules.empty()) {
    ASSIGN_OR_RETURN(rules, ReadRules(session.rules));
  }
  ASSIGN_OR_RETURN(PerFamily<RouteList> tables, ReadTables(session.files));
  ASSIGN_OR_RETURN(const auto rig, Rig::Start(session));
  RETURN_IF_ERROR(BenchFamily(session, *rig, std::move(tables.v4), rules));
  return BenchFamily(session, *rig, std::move(tables.v6), rules);
}

}  // namespace roost::bench
