#include "daemon/tables/rules.h"

#include <algorithm>

#include "daemon/base/log.h"
#include "lib/base/text.h"
#include "lib/formats/rules/rule_syntax.h"

namespace roost {
namespace {

Status TooManyRules() { return Exhausted("there can be at most {} rules", WithCommas(kMostRules)); }

template <typename Visit>
void ForEachPort(const StoredRule& rule, const Visit& visit) {
  if (rule.iif != kAnyInterface) visit(rule.iif);
  if (rule.details == nullptr) return;
  for (const Clause& clause : rule.details->clauses) {
    if (!NamesPorts(clause.field)) continue;
    for (const PortRange port : clause.numbers) visit(port.first);
  }
}

}  // namespace

const std::string& Rules::NameOfPort(InterfaceId port) const {
  return port < kMostInterfaces ? dataplane.interfaces.NameOf(port)
                                : absent_ports[port - kMostInterfaces];
}

Rule Rules::RuleOf(const StoredRule& stored) const {
  Rule rule = {stored.priority, "", stored.match, groups.ActionOf(stored.decision),
               stored.decision.notrack};
  rule.log = stored.decision.logs;
  if (stored.decision.continues) rule.continues = Continues::kStated;
  if (stored.iif != kAnyInterface) rule.iif = NameOfPort(stored.iif);
  if (stored.details == nullptr) return rule;
  rule.clauses = stored.details->clauses;
  for (Clause& clause : rule.clauses) {
    if (!NamesPorts(clause.field)) continue;
    for (const PortRange port : std::exchange(clause.numbers, {}))
      clause.ports.push_back(NameOfPort(port.first));
  }
  rule.limit = stored.details->limit;
  rule.comment = stored.details->comment;
  return rule;
}

std::vector<std::string> Rules::GonePorts(const StoredRule& stored) const {
  std::vector<std::string> gone;
  ForEachPort(stored, [&](InterfaceId port) {
    if (!dataplane.interfaces.IsPresent(port) || dataplane.interfaces[port].is_member)
      gone.push_back(NameOfPort(port));
  });
  return gone;
}

bool Rules::IsActive(const StoredRule& stored) const {
  return GonePorts(stored).empty() &&
         (stored.decision.verdict != Verdict::kVia || groups.active(stored.decision.group));
}

void Rules::NoteActivity(const StoredRule& stored) {
  if (IsActive(stored)) {
    inactive.erase(stored.priority);
    return;
  }
  if (!inactive.insert(stored.priority).second || inactive.size() > kMostNamedInactive) return;
  constexpr size_t kLongestLogged = 300;
  const std::string text = Escape(ToString(RuleOf(stored)).substr(0, kLongestLogged));
  if (const std::vector<std::string> gone = GonePorts(stored); !gone.empty()) {
    LogWarning("the rule '{}' is inactive for {}: there is no such port", text,
               fmt::join(gone, ","));
  } else {
    LogWarning("the rule '{}' drops what it steers: its gateway is on no port", text);
  }
}

std::string Rules::NameOf(uint32_t priority) const {
  const auto found = set().commented().find(priority);
  return found == set().commented().end()
             ? fmt::format("rule {}", priority)
             : fmt::format("rule {} {}", priority,
                           QuoteComment(set().rule(found->second).details->comment));
}

Task<> Rules::CountInactive() {
  for (const auto& [priority, slot] : set().by_priority()) {
    NoteActivity(set().rule(slot));
    co_await loop.Step();
  }
}

Task<Interfaces::Numbers> Rules::NamedInterfaces() {
  Interfaces::Numbers named;
  for (const auto& [priority, slot] : set().by_priority()) {
    ForEachPort(set().rule(slot), [&](InterfaceId port) {
      if (port < kMostInterfaces) named.set(port);
    });
    co_await loop.Step();
  }
  for (const Interfaces::Numbers& staged : staged_names) named |= staged;
  co_return named;
}

Task<> Rules::Export(Journal& journal) const {
  for (const auto& [priority, slot] : set().by_priority()) {
    journal.AddRule(priority, ToString(RuleOf(set().rule(slot))));
    if (journal.full()) co_await journal.Flush();
    co_await loop.Step(4);
  }
}

StatusOr<InterfaceId> RuleChange::NumberOf(const std::string& port, Fit fit) {
  Interfaces& interfaces = rules_.dataplane.interfaces;
  StatusOr<InterfaceId> interface = interfaces.FindRouted(port);
  if (!interface.ok() && fit == Fit::kOptional) {
    if (const std::optional<InterfaceId> kept = interfaces.Reserve(port)) interface = *kept;
  }
  if (interface.ok()) named_->set(*interface);
  std::vector<std::string>& absent = rules_.absent_ports;
  if (interface.ok() || fit == Fit::kRequired || absent.size() >= 4 * kMostInterfaces)
    return interface;
  if (std::ranges::count(absent, port) == 0) absent.push_back(port);
  return kMostInterfaces + (std::ranges::find(absent, port) - absent.begin());
}

// A rule that is there may stay, though its port or its gateway has gone. So a listing loads again.
Status RuleChange::Stage(const Rule& rule, Origin origin) {
  const RuleSet& present = rules_.set();
  const bool stays = rules_.inactive.contains(rule.priority) &&
                     rules_.RuleOf(present.rule(present.by_priority().at(rule.priority))) == rule;
  const Fit fit = stays ? Fit::kOptional : options_.fit;
  const bool v6_only = !rule.AppliesTo(false);
  RETURN_IF_ERROR(CheckGatewayFamily(rule.action.nexthop, v6_only));
  StoredRule stored = {rule.priority, {}, rule.match};
  ASSIGN_OR_RETURN(stored.decision, (stays ? kept_groups_ : groups_).Take(rule.action));
  stored.decision.v4_only = !CheckGatewayFamily(rule.action.nexthop, true).ok();
  stored.decision.notrack = rule.notrack;
  stored.decision.logs = rule.log;
  stored.decision.continues = rule.continues != Continues::kNo;
  if (rule.continues == Continues::kImplied)
    first_implied_ = std::min(first_implied_.value_or(UINT32_MAX), rule.priority);
  stored.decision.limited = rule.limit.has_value();
  if (!rule.iif.empty()) {
    ASSIGN_OR_RETURN(stored.iif, NumberOf(rule.iif, fit));
  }
  const auto port = [&](const std::string& name) { return NumberOf(name, fit); };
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

Status RuleChange::Here(const Staged& staged, const Status& status) const {
  return staged.origin.line != 0 ? At(Describe(staged.origin), status) : status;
}

Status RuleChange::CheckSets(const Staged& staged) const {
  if (!staged.details) return OkStatus();
  for (const Test& test : staged.details->tests) {
    if (!test.set || static_cast<const NamedSet&>(*test.set).planned) continue;
    return Here(staged, rules_.sets.Missing(test.set->name));
  }
  return OkStatus();
}

// Whoever wrote it may take `limit` or `via` to accept, and would lose that traffic.
Task<Status> RuleChange::CheckImpliedContinue() const {
  if (!first_implied_) co_return OkStatus();
  std::optional<uint32_t> dropping;
  for (const uint32_t priority : rules_.set().dropping_everything()) {
    if (priority > first_implied_ && !options_.replace && !staged_.contains(priority))
      dropping = priority;
  }
  for (const auto& [priority, staged] : staged_) {
    if (priority > first_implied_ && staged.rule.DropsEverything()) dropping = priority;
    co_await rules_.loop.refusable().Step();
  }
  if (!dropping) co_return OkStatus();
  const Staged& implied = staged_.at(*first_implied_);
  co_return Here(
      implied, Invalid("rule {} has no verdict, so its packets would go on to rule {}, which drops "
                       "everything; say 'accept' or 'continue' after its '{}'",
                       *first_implied_, *dropping,
                       implied.rule.decision.verdict == Verdict::kVia ? "via" : "limit"));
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
    if ((staged.rule.needs() & kReadsState) != 0)
      CO_RETURN_IF_ERROR(rules_.connections.MakeTables());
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
  CO_RETURN_IF_ERROR(co_await CheckImpliedContinue());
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
    if (after == nullptr) journal.AddRule(rules_.set().rule(before).priority, "");
    if (after != nullptr) journal.AddRule(after->priority, ToString(rules_.RuleOf(*after)));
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
                         : set.CanRemoveWholly(set.rule(steps_[0].before)) && set.ReserveRemoval());
  for (const auto& [before, after] : steps_) {
    if (set.decision(before).group != kNoRoute) released_.push_back(set.decision(before).group);
    co_await rules_.loop.refusable().Step();
  }
  if (in_place && tally_.added != 0 && steps_[0].after->decision.limited)
    co_await steps_[0].after->details->limiter->Reserve(rules_.loop.refusable());
  if (steps_.empty() || in_place) co_return;
  try {
    co_await BuildAside();
  } catch (const std::bad_alloc&) {
    if (!removal_ || !set.ReserveRemoval()) throw;
    aside_.reset();
    rules_.edits = kMostRules + kFreeEdits;  // The next change plans anew.
  }
}

Task<> RuleChange::BuildAside() {
  const RuleSet& set = rules_.set();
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
  if (aside_->tracks()) co_await rules_.connections.TouchAhead();
}

void RuleChange::Publish() {
  if (steps_.empty()) return;
  RuleSet& set = rules_.set();
  for (const auto& [before, after] : steps_) {
    if (after != nullptr && after->decision.group != kNoRoute)
      rules_.groups.Acquire(after->decision.group);
    if (before != kNoRule) rules_.inactive.erase(set.rule(before).priority);
    if (after != nullptr) rules_.NoteActivity(*after);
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
