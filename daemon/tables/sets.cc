#include "daemon/tables/sets.h"

#include <algorithm>

#include "lib/base/text.h"

namespace roost {
namespace {

template <typename Family>
Task<> ExportMembers(const PrefixSet<Family>& prefixes, Delta::Text name, Journal& journal,
                     Loop& loop) {
  const auto add = [&](const Prefix<Family>& prefix, Expiry expiry) {
    journal.members.push_back({name, prefix, expiry});
  };
  for (std::optional next = Prefix<Family>{}; next;) {
    next = prefixes.ListSome(*next, Pacer::kMany, add);
    if (journal.full()) co_await journal.Flush();
    co_await loop.Step(Pacer::kMany);
  }
}

size_t FreeNumberIn(std::vector<const AddressSet*>& all) {
  const size_t number = std::ranges::find(all, nullptr) - all.begin();
  if (number == all.size()) all.push_back(nullptr);
  return number;
}

}  // namespace

// The snapshot that publishes a rule that names it will have it.
NamedSet::NamedSet(std::string own_name, Dataplane& dataplane, Loop& loop)
    : AddressSet(std::move(own_name), FreeNumberIn(dataplane.tables.sets),
                 dataplane.tables.reclaimer, dataplane.isa),
      drafting(loop),
      all_(dataplane.tables.sets) {
  all_[number] = this;
}

std::shared_ptr<NamedSet> Sets::Take(const std::string& name) {
  if (const auto found = by_name_.find(name); found != by_name_.end()) return found->second;
  std::erase_if(by_name_, [](const auto& entry) {
    return !entry.second->exists && entry.second.use_count() == 1;
  });
  const auto set = std::make_shared<NamedSet>(name, dataplane_, loop);
  return by_name_[name] = set;
}

Status Sets::Missing(const std::string& name) const {
  const std::vector<std::shared_ptr<NamedSet>> all = All();
  std::vector<std::string_view> names;
  names.reserve(all.size());
  for (const auto& set : all) names.push_back(set->name);
  return NotFound("there is no set {}; {}", Quote(name),
                  names.empty() ? "`set add` and `set load` make one" : Hint(name, names));
}

StatusOr<std::shared_ptr<NamedSet>> Sets::Find(const std::string& name) const {
  const auto found = by_name_.find(name);
  if (found == by_name_.end() || !found->second->exists) return Missing(name);
  return found->second;
}

std::vector<std::shared_ptr<NamedSet>> Sets::All() const {
  std::vector<std::shared_ptr<NamedSet>> all;
  for (const auto& [name, set] : by_name_) {
    if (set->exists) all.push_back(set);
  }
  return all;
}

void Sets::Forget(NamedSet& set) {
  set.exists = false;
  by_name_.erase(set.name);
}

std::vector<uint32_t> Sets::UsersOf(const AddressSet& set) const {
  const RuleSet& rules = *dataplane_.tables.rules;
  const auto names_it = [&](const Test& test) { return test.set.get() == &set; };
  std::vector<uint32_t> priorities;
  for (const auto& [slot, details] : rules.details()) {
    if (std::ranges::any_of(details->tests, names_it))
      priorities.push_back(rules.rule(slot).priority);
  }
  std::ranges::sort(priorities);
  return priorities;
}

template <typename Family>
Task<> Sets::ExpireDue(PrefixSet<Family>& prefixes) {
  const size_t before = prefixes.size();
  bool built = true;
  try {
    co_await prefixes.DraftDue(ExpiryNow(), loop);
    co_await prefixes.Build(false, loop);
  } catch (const std::bad_alloc&) {
    built = false;  // They go another time.
  }
  if (built) prefixes.Commit();
  expired += before - prefixes.size();
  co_await prefixes.Settle(loop);
  dataplane_.tables.reclaimer.Poll();
}

Task<> Sets::Expire() {
  while (true) {
    co_await loop.Sleep(std::chrono::milliseconds(100));
    const Expiry now = ExpiryNow();
    for (const std::shared_ptr<NamedSet>& set : All()) {
      if (!set->v4.HasDue(now) && !set->v6.HasDue(now)) continue;
      // One that waits is first in line, however fast the set's changes come.
      if (!std::exchange(set->expiring, true)) loop.Spawn(ExpireSet(set));
    }
  }
}

Task<> Sets::ExpireSet(std::shared_ptr<NamedSet> set) {
  const Mutex::Guard guard = co_await set->drafting.Lock();
  co_await ExpireDue(set->v4);
  co_await ExpireDue(set->v6);
  set->expiring = false;
}

Task<> Sets::Export(Journal& journal) const {
  for (const std::shared_ptr<NamedSet>& set : All()) {
    const Delta::Text name = journal.AddText(set->name);
    journal.sets.push_back({name, true});
    co_await ExportMembers(set->v4, name, journal, loop);
    co_await ExportMembers(set->v6, name, journal, loop);
  }
}

size_t Sets::StartMargin() const {
  size_t margin = 0;
  for (const auto& [name, set] : by_name_)
    margin = std::max({margin, set->v4.BuildMargin(), set->v6.BuildMargin()});
  return margin;
}

}  // namespace roost
