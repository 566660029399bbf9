#include "daemon/tables/rules.h"

#include <algorithm>

#include "daemon/base/log.h"
#include "lib/base/text.h"
#include "lib/formats/rules/rule_syntax.h"

namespace roost {
namespace {

Status TooManyRules() { return Exhausted("there can be at most {} rules", WithCommas(kMostRules)); }

void WarnOfInactive(const Rule& rule) {
  LogWarning("the rule '{}' is inactive: its port or its gateway has left the config", rule);
}

}  // namespace

Rule Rules::RuleOf(const StoredRule& stored) const {
  Rule rule = {stored.priority, "", stored.match, groups.ActionOf(stored.decision),
               stored.decision.notrack};
  rule.log = stored.decision.logs;
  if (stored.iif < kMostInterfaces) {
    rule.iif = dataplane.interfaces.NameOf(stored.iif);
  } else if (stored.iif != kAnyInterface) {
    rule.iif = absent_ports[stored.iif - kMostInterfaces];
  }
  if (stored.details == nullptr) return rule;
  rule.clauses = stored.details->clauses;
  rule.limit = stored.details->limit;
  rule.comment = stored.details->comment;
  return rule;
}

bool Rules::IsActive(const StoredRule& stored) const {
  const auto matches_nothing = [&](const Test& test) {
    return test.of_ports && !test.negated &&
           std::ranges::none_of(test.spans[0], [&](const auto& port) {
             return dataplane.interfaces.IsPresent(port.first);
           });
  };
  return (stored.iif == kAnyInterface || dataplane.interfaces.IsPresent(stored.iif)) &&
         (stored.details == nullptr ||
          std::ranges::none_of(stored.details->tests, matches_nothing)) &&
         (stored.decision.verdict != Verdict::kVia || groups.active(stored.decision.group));
}

std::string Rules::NameOf(uint32_t priority) const {
  const auto found = set().commented().find(priority);
  return found == set().commented().end()
             ? fmt::format("rule {}", priority)
             : fmt::format("rule {} {}", priority,
                           QuoteComment(set().rule(found->second).details->comment));
}

Task<> Rules::CountInactive() {
  size_t count = 0;
  for (const auto& [priority, slot] : set().by_priority()) {
    if (!IsActive(set().rule(slot))) {
      ++count;
      if (count <= kMostNamedInactive && count > inactive) WarnOfInactive(RuleOf(set().rule(slot)));
    }
    co_await loop.Step();
  }
  inactive = count;
}

Task<Interfaces::Numbers> Rules::NamedInterfaces() {
  Interfaces::Numbers named;
  for (const auto& [priority, slot] : set().by_priority()) {
    const StoredRule& rule = set().rule(slot);
    if (rule.iif < kMostInterfaces) named.set(rule.iif);
    for (const Test& test : rule.has_tests() ? rule.details->tests : std::span<const Test>()) {
      for (size_t i = 0; test.of_ports && i < test.spans[0].size(); ++i)
        named.set(test.spans[0][i].first);
    }
    co_await loop.Step();
  }
  for (const Interfaces::Numbers& staged : staged_names) named |= staged;
  co_return named;
}

Task<> Rules::Export(Journal& journal) const {
  for (const auto& [priority, slot] : set().by_priority()) {
    journal.rules.push_back({priority, ToString(RuleOf(set().rule(slot)))});
    if (journal.full()) co_await journal.Flush();
    co_await loop.Step(4);
  }
}

StatusOr<InterfaceId> RuleChange::NumberOf(const std::string& port) {
  Interfaces& interfaces = rules_.dataplane.interfaces;
  StatusOr<InterfaceId> interface = interfaces.FindRouted(port);
  if (!interface.ok() && options_.fit == Fit::kOptional) {
    if (const std::optional<InterfaceId> kept = interfaces.Reserve(port)) interface = *kept;
  }
  if (interface.ok()) named_->set(*interface);
  std::vector<std::string>& absent = rules_.absent_ports;
  if (interface.ok() || options_.fit == Fit::kRequired || absent.size() >= 4 * kMostInterfaces)
    return interface;
  if (std::ranges::count(absent, port) == 0) absent.push_back(port);
  return kMostInterfaces + (std::ranges::find(absent, port) - absent.begin());
}

Status RuleChange::Stage(const Rule& rule, Origin origin) {
  const bool v6_only = !rule.AppliesTo(false);
  RETURN_IF_ERROR(CheckGatewayFamily(rule.action.nexthop, v6_only));
  StoredRule stored = {rule.priority, {}, rule.match};
  ASSIGN_OR_RETURN(stored.decision, groups_.Take(rule.action));
  stored.decision.v4_only = !CheckGatewayFamily(rule.action.nexthop, true).ok();
  stored.decision.notrack = rule.notrack;
  stored.decision.logs = rule.log;
  stored.decision.limited = rule.limit.has_value();
  if (!rule.iif.empty()) {
    ASSIGN_OR_RETURN(stored.iif, NumberOf(rule.iif));
  }
  const auto port = [&](const std::string& name) -> StatusOr<std::optional<InterfaceId>> {
    ASSIGN_OR_RETURN(const InterfaceId number, NumberOf(name));
    return number < kMostInterfaces ? std::optional(number) : std::nullopt;
  };
  const auto set = [&](const std::string& name) -> std::shared_ptr<const AddressSet> {
    named_sets_.insert(name);
    return rules_.sets.Take(name);
  };
  ASSIGN_OR_RETURN(const std::shared_ptr<const Details> details,
                   Details::Of(rule, {port, set}, rules_.dataplane.workers()));
  if (named_sets_.size() > kMostSets)
    return Invalid("the rules name more sets than the {} that there can be", kMostSets);
  stored.details = details.get();
  const Staged& known =
      staged_.try_emplace(staged_.end(), rule.priority, Staged{stored, origin, details})->second;
  if (known.rule != stored) {
    return Invalid("priority {} already holds another rule, at {}", rule.priority,
                   Describe(known.origin));
  }
  return staged_.size() <= kMostRules ? OkStatus() : TooManyRules();
}

Status RuleChange::CheckSets(const Staged& staged) const {
  if (!staged.details) return OkStatus();
  for (const Test& test : staged.details->tests) {
    if (!test.set || static_cast<const NamedSet&>(*test.set).planned) continue;
    const Status missing = rules_.sets.Missing(test.set->name);
    return staged.origin.line != 0 ? At(Describe(staged.origin), missing) : missing;
  }
  return OkStatus();
}

Task<Status> RuleChange::Compare() {
  const RuleSet& set = rules_.set();
  const RuleSet::SlotMap& present = set.by_priority();
  if (removal_) {
    if (!present.contains(*removal_))
      co_return NotFound("there is no rule with priority {}", *removal_);
    steps_.push_back({present.at(*removal_), nullptr});
  }
  for (auto& [priority, staged] : staged_) {
    CO_RETURN_IF_ERROR(CheckSets(staged));
    const auto found = present.find(priority);
    const RuleSlot before = found == present.end() ? kNoRule : found->second;
    if (before != kNoRule && options_.expect == Expect::kAbsent) {
      co_return Error(StatusCode::kAlreadyExists,
                      "priority {} is taken by '{}'; delete that rule first, or use 'rule replace'",
                      priority, rules_.RuleOf(set.rule(before)));
    }
    if (before != kNoRule && set.rule(before) == staged.rule) {
      ++tally_.unchanged;
      staged.rule.details = set.rule(before).details;  // With its limit's tokens and counters.
    } else {
      steps_.push_back({before, &staged.rule});
    }
    co_await rules_.loop.refusable().Step();
  }
  for (auto rule = present.begin(); options_.replace && rule != present.end(); ++rule) {
    if (!staged_.contains(rule->first)) steps_.push_back({rule->second, nullptr});
    co_await rules_.loop.refusable().Step();
  }
  co_return OkStatus();
}

Task<Status> RuleChange::Prepare() {
  CO_RETURN_IF_ERROR(co_await Compare());
  for (const auto& [before, after] : steps_) {
    ++(before == kNoRule ? tally_.added : after == nullptr ? tally_.removed : tally_.changed);
    if (differences_.size() == options_.listed) continue;
    differences_.push_back({rules_.RuleOf(after != nullptr ? *after : rules_.set().rule(before)),
                            before == kNoRule  ? "added"
                            : after == nullptr ? "removed"
                                               : "changed"});
  }
  co_return rules_.set().by_priority().size() + tally_.added - tally_.removed <= kMostRules
      ? OkStatus()
      : TooManyRules();
}

Task<> RuleChange::Record(Journal& journal) {
  for (const auto& [before, after] : steps_) {
    journal.rules.push_back(after == nullptr
                                ? Delta::RuleRow{rules_.set().rule(before).priority}
                                : Delta::RuleRow{after->priority, ToString(rules_.RuleOf(*after))});
    if (journal.full()) co_await journal.Flush();
    co_await rules_.loop.Step(4);
  }
}

Task<> RuleChange::Build() {
  RuleSet& set = rules_.set();
  // A set that has been edited for as long as it is large is planned anew.
  constexpr size_t kFreeEdits = 256;
  const bool in_place =
      steps_.size() == 1 && tally_.changed == 0 && may_edit_in_place &&
      rules_.edits < set.by_priority().size() + kFreeEdits &&
      (tally_.added != 0 ? set.CanAdd(*steps_[0].after) && set.ReserveRoom()
                         : set.CanRemove(set.rule(steps_[0].before)) && set.ReserveRemoval());
  for (const auto& [before, after] : steps_) {
    if (set.decision(before).group != kNoRoute) released_.push_back(set.decision(before).group);
    co_await rules_.loop.refusable().Step();
  }
  if (in_place && tally_.added != 0 && steps_[0].after->decision.limited)
    co_await steps_[0].after->details->limiter->Reserve(rules_.loop.refusable());
  if (steps_.empty() || in_place) co_return;

  std::deque<StoredRule> all;
  auto staged = staged_.begin();
  for (auto kept = set.by_priority().begin(); !options_.replace && kept != set.by_priority().end();
       ++kept) {
    for (; staged != staged_.end() && staged->first < kept->first; ++staged)
      all.push_back(staged->second.rule);
    const bool overridden = staged != staged_.end() && staged->first == kept->first;
    if (!overridden && kept->first != removal_) all.push_back(set.rule(kept->second));
    co_await rules_.loop.refusable().Step();
  }
  for (; staged != staged_.end(); ++staged) {
    all.push_back(staged->second.rule);
    co_await rules_.loop.refusable().Step();
  }
  Dataplane& dataplane = rules_.dataplane;
  aside_ = co_await RuleSet::Build(dataplane.tables.reclaimer, dataplane.isa, dataplane.workers(),
                                   all, rules_.loop.refusable());
  if (aside_->tracks()) co_await rules_.connections.Reserve();
}

void RuleChange::Publish() {
  if (steps_.empty()) return;
  RuleSet& set = rules_.set();
  for (const auto& [before, after] : steps_) {
    if (after != nullptr && after->decision.group != kNoRoute)
      rules_.groups.Acquire(after->decision.group);
    if (before != kNoRule && !rules_.IsActive(set.rule(before)) && rules_.inactive != 0)
      --rules_.inactive;
    if (after != nullptr && !rules_.IsActive(*after) && ++rules_.inactive <= kMostNamedInactive)
      WarnOfInactive(rules_.RuleOf(*after));
  }
  if (aside_) {
    rules_.edits = 0;
    rules_.flows.Outdate(*aside_);
    rules_.replaced = rules_.dataplane.tables.rules.Replace(std::move(aside_));
    return;
  }
  ++rules_.edits;
  if (steps_[0].after != nullptr) {
    set.Add(*steps_[0].after);
  } else {
    set.Remove(set.rule(steps_[0].before).priority);
  }
  rules_.flows.Outdate(set);
}

Task<> RuleChange::Finish() {
  for (const GroupId group : released_) rules_.groups.Release(group);
  const RuleSet* const replaced = rules_.replaced.get();
  if (replaced == nullptr) co_return;
  RuleSet& set = rules_.set();
  for (const auto& [priority, slot] : replaced->by_priority()) {
    const auto same = set.by_priority().find(priority);
    if (same != set.by_priority().end() && set.rule(same->second) == replaced->rule(slot)) {
      set.Carry(same->second, replaced->counts(slot));
    }
    co_await rules_.loop.Step();
  }
  rules_.replaced.reset();
}

}  // namespace roost
