#include "daemon/tables/set_change.h"

#include <algorithm>

#include "lib/base/text.h"

namespace roost {
namespace {

Status TooManySets() { return Exhausted("there can be at most {} sets", kMostSets); }
Status TooManyEntries() {
  return Exhausted("all sets together can have at most {} entries", WithCommas(kMostSetEntries));
}

}  // namespace

Status SetChange::Open(const std::string& name, Aim aim) {
  RETURN_IF_ERROR(CheckName(name, "the set"));
  open_ = &parts_[name];
  open_->aim = aim;
  if (options_.unstaged) open_->set = sets_.Take(name);
  return parts_.size() <= kMostSets ? OkStatus() : TooManySets();
}

Status SetChange::Stage(const IpPrefix& prefix, Expiry expiry) {
  WithFamily(prefix.is_v6(), [&](auto family) {
    if (options_.unstaged) return (*open_->set)[family].Draft(prefix.As(family), expiry);
    auto& staged = open_->staged[family];
    const size_t before = staged.size();
    // Most files are in order.
    Expiry& known = staged.try_emplace(staged.end(), prefix.As(family), kNotThere)->second;
    staged_ += staged.size() - before;
    kept_ = kept_ + (expiry != kNotThere ? 1 : 0) - (known != kNotThere ? 1 : 0);
    // A time from now on is negative, and more so the longer it is.
    if (!(known == kNever || (known < expiry && expiry < 0)) || expiry == kNotThere) known = expiry;
  });
  return staged_ <= kMostSetEntries ? OkStatus() : TooManyEntries();
}

template <typename Family, typename Take>
Task<> SetChange::Compare(const Part& part, const Take& take) {
  const PrefixSet<Family>& prefixes = (*part.set)[Family{}];
  const Staged<Family>& staged = part.staged[Family{}];
  Pacer& pacer = sets_.loop.refusable();
  const auto timed = [&](Expiry expiry) { return expiry < 0 ? now_ - expiry : expiry; };
  auto wanted = staged.begin();
  std::vector<std::pair<Prefix<Family>, Expiry>> present;
  const auto note = [&](const Prefix<Family>& prefix, Expiry expiry) {
    present.emplace_back(prefix, expiry);
  };
  // A replacement walks both in step.
  for (std::optional next = Prefix<Family>{}; options_.replace && next; present.clear()) {
    next = prefixes.ListSome(*next, Pacer::kMany, note);
    for (const auto& [prefix, before] : present) {
      for (; wanted != staged.end() && wanted->first < prefix; ++wanted) {
        take(wanted->first, kNotThere, timed(wanted->second));
        co_await pacer.Step();
      }
      const bool stays = wanted != staged.end() && wanted->first == prefix;
      take(prefix, before, stays ? timed(wanted++->second) : kNotThere);
    }
    co_await pacer.Step(Pacer::kMany);
  }
  for (; wanted != staged.end(); ++wanted) {
    const bool is_new = options_.replace || prefixes.size() == 0;
    take(wanted->first, is_new ? kNotThere : prefixes.Find(wanted->first), timed(wanted->second));
    co_await pacer.Step();
  }
}

Task<Status> SetChange::PreparePart(const std::string& name, Part& part) {
  if (part.aim != Aim::kMake) CO_RETURN_IF_ERROR(sets_.Find(name).status());
  part.set = sets_.Take(name);
  part.guard = co_await part.set->drafting.Lock();
  part.set->planned = part.aim != Aim::kDestroy;
  if (part.aim == Aim::kDestroy) {
    const std::vector<uint32_t> users = sets_.Users()[part.set.get()];
    if (!users.empty() && !options_.whole) {
      constexpr size_t kMostNamed = 10;
      co_return Error(StatusCode::kAlreadyExists, "the set '{}' is in use; first delete rule {}{}",
                      name,
                      fmt::join(std::span(users).first(std::min(users.size(), kMostNamed)), ", "),
                      users.size() > kMostNamed ? " and more" : "");
    }
    tally_.removed += part.set->size();
    co_return OkStatus();
  }
  const auto count = [&](const auto& prefix, Expiry before, Expiry after) {
    if (before == after) {
      tally_.unchanged += before != kNotThere ? 1 : 0;
      if (before == kNotThere && part.set->expired_through != 0) part.absent.emplace_back(prefix);
      return;
    }
    const bool added = before == kNotThere;
    const bool removed = after == kNotThere;
    ++(added ? tally_.added : removed ? tally_.removed : tally_.changed);
    if (differences_.size() < options_.listed)
      differences_.push_back({prefix, added ? "added" : removed ? "removed" : "changed"});
  };
  co_await Compare<Ipv4>(part, count);
  co_await Compare<Ipv6>(part, count);
  co_return OkStatus();
}

Task<Status> SetChange::Prepare() {
  now_ = ExpiryNow();
  for (const std::shared_ptr<NamedSet>& set : sets_.All()) {
    if (options_.whole && !parts_.contains(set->name)) parts_[set->name].aim = Aim::kDestroy;
  }
  for (auto& [name, part] : parts_) CO_RETURN_IF_ERROR(co_await PreparePart(name, part));
  size_t sets = 0;
  size_t entries = tally_.added - tally_.removed;
  for (const std::shared_ptr<NamedSet>& set : sets_.All()) {
    sets += set->planned ? 1 : 0;
    entries += set->size();
  }
  for (const auto& [name, part] : parts_) sets += part.set->exists ? 0 : 1;
  co_return sets > kMostSets  ? TooManySets()
  : entries > kMostSetEntries ? TooManyEntries()
                              : OkStatus();
}

template <typename Family>
Task<> SetChange::BuildSide(Part& part) {
  PrefixSet<Family>& prefixes = (*part.set)[Family{}];
  const auto draft = [&](const Prefix<Family>& prefix, Expiry before, Expiry after) {
    if (before != after) prefixes.Draft(prefix, after);
  };
  co_await Compare<Family>(part, draft);
  part.staged[Family{}].clear();
  const bool is_one_entry = tally_.added + tally_.changed + tally_.removed == 1;
  co_await prefixes.Build(!may_edit_in_place || (options_.replace && !is_one_entry),
                          sets_.loop.refusable());
}

Task<> SetChange::Build() {
  for (auto& [name, part] : parts_) {
    if (part.aim == Aim::kDestroy) continue;
    co_await BuildSide<Ipv4>(part);
    co_await BuildSide<Ipv6>(part);
  }
}

template <typename Family>
Task<> SetChange::RecordSide(const PrefixSet<Family>& prefixes, Delta::Text name,
                             Journal& journal) {
  const auto add = [&](const Prefix<Family>& prefix, Expiry expiry) {
    journal.members.push_back({name, prefix, expiry});
  };
  typename PrefixSet<Family>::Cursor cursor = {};
  while (prefixes.SomeDifferences(cursor, add)) {
    if (journal.full()) co_await journal.Flush();
    co_await sets_.loop.Step(Pacer::kMany);
  }
}

Task<> SetChange::Record(Journal& journal) {
  for (auto& [name, part] : parts_) {
    const Delta::Text text = journal.AddText(name);
    // What is lifted must stay so. And once the clock is set back, new rows would pass for expired.
    const Expiry through = part.set->expired_through;
    part.purges = through != 0 && (options_.replace || through > ExpiryNow());
    constexpr int64_t kInPassing = 16;
    if (through != 0) journal.purges.push_back({name, through, part.purges ? -1 : kInPassing});
    for (const IpPrefix& prefix : part.absent) {
      journal.members.push_back({text, prefix, kNotThere});
      if (journal.full()) co_await journal.Flush();
    }
    if (part.set->exists != part.set->planned) journal.sets.push_back({text, part.set->planned});
    co_await RecordSide(part.set->v4, text, journal);
    co_await RecordSide(part.set->v6, text, journal);
  }
}

// A set that goes keeps its table, for the rules that go after it.
void SetChange::Publish() {
  published_ = true;
  for (const auto& [name, part] : parts_) {
    if (part.aim == Aim::kDestroy) {
      sets_.Forget(*part.set);
      continue;
    }
    part.set->exists = true;
    if (part.purges) part.set->expired_through = 0;
    part.set->v4.Commit();
    part.set->v6.Commit();
  }
}

Task<> SetChange::Finish() {
  for (auto& [name, part] : parts_) {
    if (!part.set) continue;
    co_await part.set->v4.Settle(sets_.loop);
    co_await part.set->v6.Settle(sets_.loop);
    if (published_ && part.aim == Aim::kDestroy) {
      co_await part.set->v4.Dissolve(sets_.loop);
      co_await part.set->v6.Dissolve(sets_.loop);
    }
    part.guard.reset();
  }
}

Task<> SetChange::Abandon() {
  for (auto& [name, part] : parts_) {
    part.staged = {};
    if (part.set) part.set->planned = part.set->exists;
    // Without the lock, a draft is that of an expiry.
    if (!part.guard && !options_.unstaged) part.set.reset();
  }
  co_await Finish();
}

}  // namespace roost
