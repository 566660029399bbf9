#include <filesystem>

#include "lib/base/text.h"
#include "lib/classify/rule_set.h"
#include "lib/synthetic/generate.h"
#include "tools/bench/learning_bench.h"
#include "tools/bench/rule_peer.h"

namespace roost::bench {
namespace {

constexpr size_t kHeaders = size_t{1} << 19;

struct NamedRules {
  std::string name;
  RuleList rules;
};

StatusOr<NamedRules> ReadNamedRules(const std::string& file) {
  const std::string name = std::filesystem::path(file).filename();
  ASSIGN_OR_RETURN(RuleList rules, ReadRules(file));
  return NamedRules{"rule/" + Escape(name.substr(0, name.find('.', 1))), std::move(rules)};
}

// The median of deleting a rule and of adding it again.
double SecondsToChange(RuleSet& set, Reclaimer& reclaimer, const RuleList& rules) {
  Random random(2);
  std::vector<double> seconds;
  while (seconds.size() < 2000 && set.ReserveRoom()) {
    const StoredRule& rule = rules[random.Below(rules.size())];
    seconds.push_back(Seconds([&] { set.Remove(rule.priority), reclaimer.Poll(); }));
    seconds.push_back(Seconds([&] { set.Add(rule), reclaimer.Poll(); }));
  }
  std::ranges::sort(seconds);
  return seconds.at(seconds.size() / 2);
}

template <typename Family>
Status BenchSet(Session& session, const std::string& name, const RuleList& all) {
  const RuleList rules = RulesFor(Family::kIsV6, all);
  Reclaimer reclaimer;
  Pacer pacer;
  std::unique_ptr<RuleSet> set;
  const double our_build =
      Seconds([&] { set = RuleSet::Build(reclaimer, session.isa, 1, rules, pacer).RunNow(); });
  RteAcl<Family> acl;
  Status built;
  const double their_build = Seconds([&] { built = acl.Build(rules); });
  RETURN_IF_ERROR(At(name, built));

  Random random(1);
  const PageArray<FlowKey<Family>> keys(kHeaders);
  for (size_t i = 0; i < kHeaders; ++i)
    keys[i] = synthetic::FlowIn<Family>(rules[random.Below(rules.size())].match, random);
  const std::vector<PacketTraits> traits(kBurst, {.flags = PacketTraits::kHasPorts});
  const PageArray<uint32_t> ours(kHeaders);
  const PageArray<uint32_t> theirs(kHeaders);
  const Contender roost = InBursts("Roost", kHeaders, [&](size_t first) {
    RuleMatch matches[kBurst];
    set->Classify<Family>({Fetching(&keys[first]), kBurst}, traits.data(), matches);
    for (size_t i = 0; i < kBurst; ++i) ours[first + i] = SlotOf(matches[i]);
  });
  const Contender peer = InBursts(
      "rte_acl", kHeaders, [&](size_t i) { acl.Classify(Fetching(&keys[i]), kBurst, &theirs[i]); });
  acl.UseFastest({keys.data(), kHeaders});
  Result result = Race(name, kHeaders, {roost, peer});
  RETURN_IF_ERROR(CheckSame(name, ours, theirs));

  const auto count = static_cast<double>(rules.size());
  result.Note("rules", count)
      .Note("groups", set->groups(Family::kIsV6))
      .Note("roost_bytes_per_rule", static_cast<double>(set->bytes()) / count)
      .Note("peer_bytes_per_rule", static_cast<double>(acl.bytes()) / count)
      .Note("roost_build_seconds", our_build)
      .Note("peer_build_seconds", their_build);
  const double change = SecondsToChange(*set, reclaimer, rules);
  session.report(
      result.Note("change_microseconds", change * 1e6).Note("change_ratio", their_build / change));
  return OkStatus();
}

template <typename Family>
NamedRules Generate(std::string name) {
  Random random(1);
  const std::vector<StoredRule> rules =
      synthetic::FirewallLikeRules<Family>(kGeneratedRules, random);
  return {std::move(name), {rules.begin(), rules.end()}};
}

}  // namespace

Status BenchRules(Session& session) {
  std::vector<NamedRules> sets;
  for (const std::string& file : session.files) {
    ASSIGN_OR_RETURN(sets.emplace_back(), ReadNamedRules(file));
  }
  if (sets.empty()) sets = {Generate<Ipv4>("rule/generated4"), Generate<Ipv6>("rule/generated6")};

  const NamedRules* nearest = nullptr;
  const auto distance = [](const NamedRules& set) {
    return std::abs(static_cast<int>(set.rules.size()) - 10'000);
  };
  for (const NamedRules& set : sets) {
    const bool is_v6 = !set.rules[0].match.AppliesTo(false);
    if (!is_v6 && (nearest == nullptr || distance(set) < distance(*nearest))) nearest = &set;
    if (!session.Wants(set.name)) continue;
    RETURN_IF_ERROR(is_v6 ? BenchSet<Ipv6>(session, set.name, set.rules)
                          : BenchSet<Ipv4>(session, set.name, set.rules));
  }
  return nearest != nullptr ? BenchLearning(session, nearest->rules) : OkStatus();
}

}  // namespace roost::bench
