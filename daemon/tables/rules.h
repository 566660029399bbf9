// The rules, and changes to them. One rule changes in place. More are built aside, as another set,
// and published by one swap. Hold the transactions' lock to walk the set.
#pragma once

#include <absl/container/btree_map.h>

#include <deque>
#include <list>
#include <memory>
#include <set>
#include <string>
#include <vector>

#include "daemon/tables/connections.h"
#include "daemon/tables/flows.h"
#include "daemon/tables/sets.h"
#include "daemon/tables/transactions.h"

namespace roost {

struct Rules {
  RuleSet& set() const { return *dataplane.tables.rules; }
  Rule RuleOf(const StoredRule& stored) const;

  // "rule 10", and its comment in quotes if it has one.
  std::string NameOf(uint32_t priority) const;

  const std::string& NameOfPort(InterfaceId port) const;

  // Those that it names and the config lacks, or has only as members of a bond.
  std::vector<std::string> GonePorts(const StoredRule& stored) const;

  // Whether all its ports and its gateway are there.
  bool IsActive(const StoredRule& stored) const;

  // Keeps `inactive` true, and logs a rule that joins it.
  void NoteActivity(const StoredRule& stored);

  // Hold the transactions' lock for these three.
  Task<> Export(Journal& journal) const;
  Task<> CountInactive();

  // The interfaces that rules name, staged ones too.
  Task<Interfaces::Numbers> NamedInterfaces();

  // What a start needs beyond what the set holds: it stages and plans all rules at once.
  size_t StartMargin() const {
    return 400 * set().by_priority().size() + 100 * set().details().size();
  }

  Dataplane& dataplane;
  Groups& groups;
  Flows& flows;
  Connections& connections;
  Sets& sets;
  Loop& loop;

  // Ports that stored rules name, and for which no number was free. These are numbered from
  // kMostInterfaces.
  std::vector<std::string> absent_ports;

  // What each change that is under way names.
  std::list<Interfaces::Numbers> staged_names;

  // Changes in place since the set's groups were planned.
  size_t edits = 0;

  absl::btree_set<uint32_t> inactive;  // Their priorities.

  // The former set, until its counters have been carried over.
  std::shared_ptr<const RuleSet> replaced;
};

class RuleChange : public Change {
 public:
  struct Options {
    Expect expect = Expect::kAnything;
    Fit fit = Fit::kRequired;
    bool replace = false;
    size_t listed = 0;  // So many differences are kept, for a dry run.
  };

  struct Difference {
    Rule rule;
    std::string_view kind;
  };

  RuleChange(Rules& rules, const Options& options)
      : rules_(rules),
        options_(options),
        groups_(rules.groups, options.fit),
        kept_groups_(rules.groups, Fit::kOptional),
        named_(rules.staged_names.emplace(rules.staged_names.end())) {}
  RuleChange(const RuleChange&) = delete;
  ~RuleChange() override { rules_.staged_names.erase(named_); }

  Status Stage(const Rule& rule, Origin origin = {});
  void StageRemoval(uint32_t priority) { removal_ = priority; }
  bool empty() const { return staged_.empty(); }

  // After a dry run.
  const std::vector<Difference>& differences() const { return differences_; }

  Task<Status> Prepare() override;
  Task<> Build() override;
  Task<> Record(Journal& journal) override;
  void Publish() override;
  Task<> Finish() override;

 private:
  struct Staged {
    StoredRule rule;
    Origin origin;
    std::shared_ptr<const Details> details;
  };

  struct Step {
    RuleSlot before;          // kNoRule: added.
    const StoredRule* after;  // Null: removed.
  };

  StatusOr<InterfaceId> NumberOf(const std::string& port, Fit fit);
  Status Here(const Staged& staged, const Status& status) const;
  Status CheckSets(const Staged& staged) const;
  Task<Status> CheckImpliedContinue() const;
  Task<Status> Compare();
  Task<> BuildAside();

  Rules& rules_;
  Options options_;
  HeldGroups groups_;
  HeldGroups kept_groups_;
  std::list<Interfaces::Numbers>::iterator named_;
  absl::btree_map<uint32_t, Staged> staged_;
  std::set<std::string> named_sets_;
  std::optional<uint32_t> removal_;
  std::optional<uint32_t> first_implied_;  // The first that continues for lack of a verdict.
  std::deque<Step> steps_;
  std::vector<Difference> differences_;
  std::deque<GroupId> released_;
  std::unique_ptr<RuleSet> aside_;
};

}  // namespace roost
