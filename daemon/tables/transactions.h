// Every change, of one route or a million, takes the same steps: validate and reserve, store,
// build, publish, wait for the workers, acknowledge. What fails before it is stored leaves no
// trace, and nothing fails after that.
#pragma once

#include <array>
#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "daemon/base/loop.h"
#include "daemon/store/delta.h"
#include "daemon/store/store.h"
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

// What a change of a single record demands of what is there.
enum class Expect : uint8_t { kAnything, kAbsent, kPresent };

// Records are staged in a Change before its transaction starts, at the pace of their sender.
class Change {
 public:
  virtual ~Change() = default;

  virtual Task<Status> Prepare() = 0;
  virtual Task<> Record(Delta& delta) = 0;
  virtual Task<> Build() { co_return; }
  virtual void Publish() = 0;

  // No worker sees the old state any longer.
  virtual Task<> Finish() { co_return; }

  const Tally& tally() const { return tally_; }

  // A line of the source that was named last.
  Origin OriginOf(uint32_t line) const { return {line, static_cast<uint16_t>(sources.size())}; }

  // "FILE:LINE"
  std::string Describe(Origin origin) const {
    return origin.source == 0 ? fmt::format("line {}", origin.line)
                              : fmt::format("{}:{}", sources[origin.source - 1], origin.line);
  }

  std::vector<std::string> sources;

 protected:
  // Call for each staged record: it refuses a load that the memory left would not hold.
  Status ReserveMemory(size_t bytes_each);

  Tally tally_;

 private:
  size_t staged_ = 0;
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
  };

  Transactions(Loop& loop, Reclaimer& reclaimer)
      : loop_(loop), reclaimer_(reclaimer), mutex_(loop) {}

  void UseStore(std::unique_ptr<Store> store) { store_ = std::move(store); }

  // Applies all of the changes or none.
  Task<Status> RunAll(std::vector<Change*> changes, Mode mode);
  Task<Status> Run(Change& change, Mode mode = Mode::kDurable) { return RunAll({&change}, mode); }

  // Held to read the control thread's own tables without seeing half a transaction.
  Task<Mutex::Guard> Lock() { return mutex_.Lock(); }

  // Returns once no worker can still see what has been replaced.
  Task<> WaitForWorkers();

  const Stats& stats() const { return stats_; }

 private:
  Task<Status> Apply(const std::vector<Change*>& changes, Mode mode);

  Loop& loop_;
  Reclaimer& reclaimer_;
  Mutex mutex_;
  std::unique_ptr<Store> store_;
  Stats stats_;
};

}  // namespace roost
