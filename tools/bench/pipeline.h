// What the cases of `roost-bench pipeline` share: routes, rules and flows on both sides, and the
// race.
#pragma once

#include "tools/bench/bare_filter.h"
#include "tools/bench/bare_loop.h"

namespace roost::bench {

template <typename Family>
struct Pipeline {
  using Traffic = PageArray<FlowKey<Family>>;

  static std::string Name(std::string_view work) {
    return fmt::format("{}{}", work, Family::kIsV6 ? 6 : 4);
  }

  // Both sides must send each packet to the same next hop, and count the same for each rule.
  // `reset` runs before each run of Roost's side, or of the other, and is not timed.
  template <typename Filter>
  StatusOr<Result> Compare(
      const std::string& name, const Traffic& traffic, Filter& filter,
      const std::function<void(bool ours)>& reset = [](bool) {}) const {
    const BareLoop bare(rig, session.isa, fib, filter);
    const PageArray<GroupId> ours(traffic.size());
    const PageArray<GroupId> theirs(traffic.size());
    const std::vector<Contender> sides = {
        {"Roost", [&] { return reset(true), rig.Forward(traffic, ours); }},
        {"bare loop",
         [&] { return reset(false), rig.Forward(traffic, theirs, [&] { return bare.Poll(); }); }}};
    std::vector<RuleCounts> ours_before = rig.RuleCounters();
    std::vector<RuleCounts> theirs_before = filter.RuleCounters();
    for (const Contender& side : sides) side.run();  // In this the bare loop learns its flows.
    Result result = Race(name, static_cast<double>(traffic.size()), sides);

    RETURN_IF_ERROR(CheckSame(name, ours, theirs));
    if (std::count(ours.data(), ours.data() + ours.size(), 0) != 0)
      return Failed("{}: packets were not forwarded", name);
    const std::vector<RuleCounts> ours_after = rig.RuleCounters();
    const std::vector<RuleCounts> theirs_after = filter.RuleCounters();
    for (size_t i = 0; i < ours_after.size(); ++i) {
      for (const auto field : {&RuleCounts::packets, &RuleCounts::bytes}) {
        if (ours_after[i].*field - ours_before[i].*field !=
            theirs_after[i].*field - theirs_before[i].*field) {
          return Failed("{}: the counters of rule number {} differ", name, i + 1);
        }
      }
    }
    return result;
  }

  Session& session;
  Rig& rig;
  const RteFib<Family>& fib;
  RuleList rules;
  std::vector<FlowKey<Family>> flows;
  RteAcl<Family> acl;
};

// The cases with connections, and the names of those that there are for the family.
template <typename Family>
Status BenchConnections(Pipeline<Family>& pipeline);
template <typename Family>
std::vector<std::string> ConnectionCases();

// The cases with a set or a limit, which are for IPv4.
Status BenchEdge(const Pipeline<Ipv4>& pipeline, const RouteList<Ipv4>& table);
inline const std::vector<std::string> kEdgeCases = {"set4", "set4/churn", "limit4",
                                                    "limit4/per-source"};

}  // namespace roost::bench
