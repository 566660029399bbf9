// The named sets, and the expiry of their entries.
#pragma once

#include <map>
#include <memory>
#include <string>

#include "daemon/dataplane/dataplane.h"
#include "daemon/tables/transactions.h"
#include "lib/sets/prefix_set.h"

namespace roost {

inline constexpr size_t kMostSets = 256;
inline constexpr size_t kMostSetEntries = 10'000'000;  // Of all sets together.

struct NamedSet : AddressSet {
  NamedSet(std::string own_name, Dataplane& dataplane, Loop& loop);
  NamedSet(const NamedSet&) = delete;
  ~NamedSet() { all_[number] = nullptr; }

  bool exists = false;
  bool planned = false;  // It exists once the transaction in hand is through.
  bool expiring = false;
  Clock::time_point next_expiry;  // After one that found no memory.
  Mutex drafting;

  // The state file may still have rows whose time was up by then, and this has no such entry. Zero
  // if it has none. Until they are purged, a clock that is set back could revive them.
  Expiry expired_through = 0;

 private:
  std::vector<const AddressSet*>& all_;
};

class Sets {
 public:
  Sets(Dataplane& dataplane, Loop& shared_loop) : loop(shared_loop), dataplane_(dataplane) {}

  // The set of that name, or what will be that set if it is made while this is held.
  std::shared_ptr<NamedSet> Take(const std::string& name);

  // The error names the set that was likely meant.
  StatusOr<std::shared_ptr<NamedSet>> Find(const std::string& name) const;
  Status Missing(const std::string& name) const;

  // Those that exist, by name.
  std::vector<std::shared_ptr<NamedSet>> All() const;

  // A later set of that name is another.
  void Forget(NamedSet& set);

  // By set: the priorities of the rules that name it.
  std::map<const AddressSet*, std::vector<uint32_t>> Users() const;

  // Runs for good. It is no transaction, and waits only for a change of the same set.
  Task<> Expire();

  // Runs for good. Deletes the rows of entries that have expired, a few at a time.
  Task<> Purge(Transactions& transactions);

  // Hold the transactions' lock.
  Task<> Export(Journal& journal) const;

  // What a start needs beyond what the sets hold.
  size_t StartMargin() const;

  Loop& loop;
  uint64_t expired = 0;

 private:
  Task<> ExpireSet(std::shared_ptr<NamedSet> set);
  template <typename Family>
  Task<bool> ExpireDue(PrefixSet<Family>& prefixes, Expiry now);

  Dataplane& dataplane_;
  std::map<std::string, std::shared_ptr<NamedSet>> by_name_;
};

}  // namespace roost
