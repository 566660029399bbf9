// Every change, of one route or a million, takes the same steps: validate and build, store,
// publish, wait for the workers, acknowledge. What fails before it is stored leaves no trace, and
// nothing fails after that: all but small allocations have been made, and those have the reserve.
//
// Transactions take turns. Fail-over and the kernel mirror are none, and never wait for one.
#pragma once

#include <array>
#include <cstdint>
#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "daemon/base/loop.h"
#include "daemon/tables/journal.h"
#include "lib/base/reclaimer.h"
#include "lib/base/status.h"

namespace roost {

// Where in a load a record stood.
struct Origin {
  uint32_t line = 0;
  uint16_t source = 0;
};

struct Tally {
  uint64_t added = 0;
  uint64_t changed = 0;
  uint64_t removed = 0;
  uint64_t unchanged = 0;
};

// "1 added, 0 changed, 0 removed"
std::string ToString(const Tally& tally);

// What a change of a single record demands of what is there.
enum class Expect : uint8_t { kAnything, kAbsent, kPresent };

// Records are staged in a Change before its transaction starts, at the pace of their sender.
class Change {
 public:
  virtual ~Change() = default;

  // These may throw std::bad_alloc. A dry run ends after the first.
  virtual Task<Status> Prepare() = 0;
  virtual Task<> Build() { co_return; }
  virtual Task<> Record(Journal& journal) = 0;

  virtual void Publish() = 0;

  // No worker sees the old state any longer.
  virtual Task<> Finish() { co_return; }

  // In place of Publish and Finish, however far the change has come.
  virtual Task<> Abandon() { co_return; }

  // A change that only removes is taken even when memory is nearly gone.
  virtual bool grows() const { return tally_.added + tally_.changed != 0; }

  const Tally& tally() const { return tally_; }

  // A line of the source that was named last.
  Origin OriginOf(uint32_t line) const { return {line, static_cast<uint16_t>(sources.size())}; }

  // "FILE:LINE"
  std::string Describe(Origin origin) const {
    return origin.source == 0 ? fmt::format("line {}", origin.line)
                              : fmt::format("{}:{}", sources[origin.source - 1], origin.line);
  }

  std::vector<std::string> sources;

  // It is its transaction's only change, and so may edit a table that workers read. Otherwise it
  // must build another, so that they meet all the changes in one snapshot.
  bool may_edit_in_place = true;

 protected:
  Tally tally_;
};

class Transactions {
 public:
  enum class Mode : uint8_t { kDurable, kVolatile, kDryRun };

  struct Stats {
    static constexpr std::array kBounds = {0.0001, 0.001, 0.01, 0.1, 1.0, 10.0};

    std::array<uint64_t, kBounds.size() + 1> by_duration{};
    double seconds = 0;
    uint64_t refused = 0;
    uint64_t store_failures = 0;
    uint64_t applied = 0;
  };

  Transactions(Loop& loop, Reclaimer& reclaimer)
      : loop_(loop), reclaimer_(reclaimer), mutex_(loop) {}

  void UseStore(std::unique_ptr<Store> store) { store_ = std::move(store); }
  bool has_store() const { return store_ != nullptr; }

  // What a start needs beyond what the tables hold. Nothing grows into that, so that what has been
  // acknowledged starts again under the same limits. Meanwhile it serves to rebuild a table for a
  // removal.
  std::function<size_t()> start_margin;
  bool CanGrow() const;

  // Applies all of the changes or none.
  Task<Status> RunAll(std::vector<Change*> changes, Mode mode);
  Task<Status> Run(Change& change, Mode mode = Mode::kDurable) { return RunAll({&change}, mode); }

  // Hold the lock. It changes nothing that a start would take. Gives how many rows have gone.
  Task<StatusOr<size_t>> Purge(Delta::Purge purge);

  // Held to read the tables across pauses, with no transaction between them.
  Task<Mutex::Guard> Lock() { return mutex_.Lock(); }
  bool locked() const { return mutex_.locked(); }

  // Returns once no worker can still see what has been replaced.
  Task<> WaitForWorkers();

  const Stats& stats() const { return stats_; }

 private:
  Task<Status> Attempt(const std::vector<Change*>& changes, Mode mode, Journal* journal);
  Task<Status> Apply(const std::vector<Change*>& changes, Mode mode);

  Loop& loop_;
  Reclaimer& reclaimer_;
  Mutex mutex_;
  std::unique_ptr<Store> store_;
  Stats stats_;
};

}  // namespace roost
