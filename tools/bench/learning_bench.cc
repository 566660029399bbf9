#include "tools/bench/learning_bench.h"

#include <cmath>

#include "tools/bench/rig.h"

namespace roost::bench {
namespace {

constexpr size_t kFlows = 1'000'000;

class LearningBench {
 public:
  LearningBench(Session& session, Rig& rig, const RuleList& rules) : session_(session), rig_(rig) {
    Random random(1);
    for (size_t i = 0, tries = 0; i < kQueries; ++tries) {
      const auto flow = rig.FlowIn<Ipv4>(rules[random.Below(rules.size())].match, random);
      if (flow) flood_[i] = *flow;
      i += flow || tries > 8 * kQueries;
    }
  }

  // The flood's packets are nearly all of different flows.
  Status Flood() {
    double seconds = 0;
    const uint64_t before = Counts().ever_learned;
    const auto learning = [&] {
      Learn(true);
      double counted = 0;
      seconds += Seconds([&] { counted = rig_.Forward(flood_, with_); });
      return counted;
    };
    Result result = Race("flood4", kQueries, {{"Roost", learning}, Without(flood_)});
    return Report(result.Note("learned_per_second",
                              static_cast<double>(Counts().ever_learned - before) / seconds));
  }

  // A million flows, of which the nth has a share of about 1/n.
  Status Skewed() {
    const PageArray<FlowKey<Ipv4>> skewed(kQueries);
    Random random(2);
    for (size_t i = 0; i < kQueries; ++i)
      skewed[i] = flood_[static_cast<size_t>(std::pow(kFlows, random.Fraction())) - 1];
    Learn(true);
    ASSIGN_OR_RETURN(const size_t learned, rig_.Teach<Ipv4>({flood_.data(), kFlows}));

    // Hiding the table, and not emptying it, spares learning a million flows for each run.
    Tables& tables = rig_.dataplane().tables;
    const Generation generation = tables.rules->generation();
    const auto run = [&](bool learning) {
      status_.Update(rig_.Control([&](Appliance& /*appliance*/) -> Task<Status> {
        tables.flows.v4.in_use = learning && learned != 0;
        tables.rules->SetGeneration(learning ? generation : Generation());
        tables.reclaimer.Republish();
        co_return OkStatus();
      }));
      return rig_.Forward(skewed, learning ? with_ : without_);
    };
    const Counter& hits = rig_.dataplane().counters[0].flows[0].hits;
    const uint64_t before = hits.Read();
    Result result =
        Race("learned4", kQueries,
             {{"Roost", [&] { return run(true); }}, {"learning off", [&] { return run(false); }}});
    return Report(
        result.Note("flows", static_cast<double>(learned))
            .Note("hit_share", static_cast<double>(hits.Read() - before) / kQueries / kRuns));
  }

 private:
  void Learn(bool learn) { status_.Update(rig_.SetLearning(learn)); }

  Contender Without(const PageArray<FlowKey<Ipv4>>& flows) {
    return {"learning off", [&] {
              Learn(false);
              return rig_.Forward(flows, without_);
            }};
  }

  Flows::Counts Counts() {
    const StatusOr<Flows::Counts> counts = rig_.FlowCounts(false);
    status_.Update(counts.status());
    return counts.value_or(Flows::Counts());
  }

  Status Report(const Result& result) {
    RETURN_IF_ERROR(status_);
    RETURN_IF_ERROR(CheckSame(result.name, with_, without_));
    session_.report(result);
    return OkStatus();
  }

  Session& session_;
  Rig& rig_;
  PageArray<FlowKey<Ipv4>> flood_{kQueries};
  PageArray<GroupId> with_{kQueries};
  PageArray<GroupId> without_{kQueries};
  Status status_;
};

}  // namespace

Status BenchLearning(Session& session, const RuleList& rules) {
  if (!session.WantsAny({"learned4", "flood4"})) return OkStatus();
  ASSIGN_OR_RETURN(PerFamily<RouteList> tables, ReadTables({}));
  tables.v4.push_back({{}, 1});
  // Room to spare, so that flows that have had only one packet are not the first to go.
  ASSIGN_OR_RETURN(const auto rig, Rig::Start(session, kFlows * 9 / 8));
  RETURN_IF_ERROR(rig->LoadRoutes(tables.v4));
  RETURN_IF_ERROR(rig->LoadRules(rules));
  LearningBench bench(session, *rig, rules);
  if (session.Wants("flood4")) RETURN_IF_ERROR(bench.Flood());
  return session.Wants("learned4") ? bench.Skewed() : OkStatus();
}

}  // namespace roost::bench
