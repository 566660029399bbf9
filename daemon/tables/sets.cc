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

std::map<const AddressSet*, std::vector<uint32_t>> Sets::Users() const {
  const RuleSet& rules = *dataplane_.tables.rules;
  std::map<const AddressSet*, std::vector<uint32_t>> users;
  for (const auto& [slot, details] : rules.details()) {
    if ((details->needs & kReadsSet) == 0) continue;
    for (const Test& test : details->tests) {
      if (test.set) users[test.set.get()].push_back(rules.rule(slot).priority);
    }
  }
  for (auto& [set, priorities] : users) {
    std::ranges::sort(priorities);
    priorities.erase(std::ranges::unique(priorities).begin(), priorities.end());
  }
  return users;
}

template <typename Family>
Task<bool> Sets::ExpireDue(PrefixSet<Family>& prefixes, Expiry now) {
  const size_t before = prefixes.size();
  bool built = true;
  try {
    co_await prefixes.DraftDue(now, loop);
    co_await prefixes.Build(false, loop);
  } catch (const std::bad_alloc&) {
    built = false;  // They go another time.
  }
  if (built) prefixes.Commit();
  expired += before - prefixes.size();
  co_await prefixes.Settle(loop);
  dataplane_.tables.reclaimer.Poll();
  co_return built;
}

Task<> Sets::Expire() {
  while (true) {
    co_await loop.Sleep(std::chrono::milliseconds(100));
    const Expiry now = ExpiryNow();
    for (const std::shared_ptr<NamedSet>& set : All()) {
      if ((!set->v4.HasDue(now) && !set->v6.HasDue(now)) || Clock::now() < set->next_expiry)
        continue;
      // One that waits is first in line, however fast the set's changes come.
      if (!std::exchange(set->expiring, true)) loop.Spawn(ExpireSet(set));
    }
  }
}

Task<> Sets::ExpireSet(std::shared_ptr<NamedSet> set) {
  const Mutex::Guard guard = co_await set->drafting.Lock();
  const Clock::time_point start = Clock::now();
  const Expiry now = ExpiryNow();
  bool done = co_await ExpireDue(set->v4, now);
  done &= co_await ExpireDue(set->v6, now);
  set->expired_through = std::max(set->expired_through, now);
  constexpr int kRestForEachTry = 30;
  if (!done) set->next_expiry = Clock::now() + kRestForEachTry * (Clock::now() - start);
  set->expiring = false;
}

Task<> Sets::Purge(Transactions& transactions) {
  // So that no change waits long. On a disk that is nearly full the journal must be smaller.
  constexpr int64_t kMany = 4096;
  constexpr int64_t kFew = 32;
  while (true) {
    co_await loop.Sleep(std::chrono::seconds(2));
    for (const std::shared_ptr<NamedSet>& set : All()) {
      for (int64_t most = kMany; most != 0 && set->expired_through != 0;) {
        co_await loop.Yield();
        const Mutex::Guard guard = co_await transactions.Lock();
        const Expiry through = set->expired_through;
        if (!set->exists) break;
        const Delta::Purge purge = {set->name, through, most};
        const StatusOr<size_t> rows = co_await transactions.Purge(purge);
        if (!rows.ok()) most = most == kMany ? kFew : 0;
        if (!rows.ok() || std::cmp_equal(*rows, most)) continue;
        if (set->expired_through == through) set->expired_through = 0;
        break;
      }
    }
  }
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
