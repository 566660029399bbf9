// The pins' writer: it numbers the paths of balanced routes, inserts what workers have claimed, and
// removes what is idle. The tables exist while such a route or a pin does.
#pragma once

#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "daemon/store/pin_file.h"
#include "daemon/tables/stamps.h"
#include "daemon/tables/transactions.h"

namespace roost {

class PinKeeper {
 public:
  // `settings` gives the flows' as they stand, whose capacity and idle time the pins have too.
  PinKeeper(Tables& tables, Stamps& stamps, Transactions& transactions, Loop& loop,
            std::function<FlowConfig()> settings)
      : tables_(tables),
        stamps_(stamps),
        transactions_(transactions),
        loop_(loop),
        settings_(std::move(settings)) {}

  // For each path of a balanced group. The first makes the tables, and may find memory short.
  StatusOr<PinPath> Acquire(const PathName& name);
  void Release(PinPath path);

  // Across a restart, while no worker runs. They log what fails.
  void Restore(const std::string& path);
  void Save(const std::string& path);

  const std::map<PathName, PinPath>& paths() const { return numbers_; }
  uint32_t FlowsOn(const PathName& name) const;
  uint32_t size(bool is_v6) const;

 private:
  struct Path {
    size_t groups = 0;
    Reclaimer::Ticket released = 0;
  };

  // What waits for a grace period.
  struct Pending {
    std::vector<std::pair<uint64_t, PinPath>> claims;
    std::array<std::vector<uint32_t>, 2> records;  // By family.
  };

  void MakeTables();
  uint32_t Capacity() const;
  int32_t IdleTicks() const;
  Task<> Run();
  void Serve();
  Task<> Settle();
  void ForgetUnusedPaths();

  template <typename Family>
  void ServeSome();
  template <typename Family>
  Task<> Sweep(bool with_verdicts);
  template <typename Family>
  Task<> Grow();

  Tables& tables_;
  Stamps& stamps_;
  Transactions& transactions_;
  Loop& loop_;
  std::function<FlowConfig()> settings_;
  std::shared_ptr<SharedPins> pins_;
  std::map<PathName, PinPath> numbers_;
  std::map<PinPath, Path> paths_;
  size_t references_ = 0;
  Pending pending_;
  Clock::time_point next_growth_;
};

}  // namespace roost
