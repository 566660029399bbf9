// A change of sets: of one as an operator asks, or of all from a backup or the state file.
#pragma once

#include <absl/container/btree_map.h>

#include <map>

#include "daemon/tables/sets.h"
#include "daemon/tables/transactions.h"

namespace roost {

class SetChange : public Change {
 public:
  enum class Aim : uint8_t { kMake, kAlter, kDestroy };

  struct Options {
    bool replace = false;  // Entries that are not staged go.
    bool whole = false;    // So do sets that are not, and the rules are replaced too.

    // For the start, when nothing else changes sets: entries go straight into the drafts.
    bool unstaged = false;

    size_t listed = 0;  // So many differences are kept, for a dry run.
  };

  struct Difference {
    IpPrefix prefix;
    std::string_view kind;
  };

  SetChange(Sets& sets, const Options& options) : sets_(sets), options_(options) {}

  // What is staged for an entry that is to last so long from the transaction on; 0 is for ever.
  static Expiry After(int64_t seconds) { return seconds == 0 ? kNever : -1000 * seconds; }

  // Entries that are staged from now on are that set's. kMake takes one that is there too.
  Status Open(const std::string& name, Aim aim);

  // kNotThere removes it, whatever came before. Of two times, the longer counts.
  Status Stage(const IpPrefix& prefix, Expiry expiry);

  // In place of a stored entry whose time was up by then.
  void SkipExpired(Expiry now) const {
    if (options_.unstaged) open_->set->expired_through = now;
  }

  // Whether it leaves no entry in a set that it replaces.
  bool empty() const { return kept_ == 0; }

  // After a dry run.
  const std::vector<Difference>& differences() const { return differences_; }

  Task<Status> Prepare() override;
  Task<> Build() override;
  Task<> Record(Journal& journal) override;
  void Publish() override;
  Task<> Finish() override;
  Task<> Abandon() override;

 private:
  template <typename Family>
  using Staged = absl::btree_map<Prefix<Family>, Expiry>;

  struct Part {
    Aim aim = Aim::kMake;
    PerFamily<Staged> staged;
    std::shared_ptr<NamedSet> set;
    Mutex::Guard guard;
    std::vector<IpPrefix> absent;  // Staged for removal and not there, but maybe still stored.
    bool purges = false;
  };

  Task<Status> PreparePart(const std::string& name, Part& part);

  // Calls take(prefix, before, after) for each entry that is staged or is to go.
  template <typename Family, typename Take>
  Task<> Compare(const Part& part, const Take& take);
  template <typename Family>
  Task<> BuildSide(Part& part);
  template <typename Family>
  Task<> RecordSide(const PrefixSet<Family>& prefixes, Delta::Text name, Journal& journal);

  Sets& sets_;
  Options options_;
  std::map<std::string, Part> parts_;
  Part* open_ = nullptr;
  size_t staged_ = 0;
  size_t kept_ = 0;
  Expiry now_ = 0;
  bool published_ = false;
  std::vector<Difference> differences_;
};

}  // namespace roost
