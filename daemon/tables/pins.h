// Numbers the paths of balanced routes, for the pins in the connections' records. A path keeps its
// number while a group or a pin names it.
#pragma once

#include <map>
#include <string>

#include "daemon/store/pin_file.h"
#include "daemon/tables/connections.h"

namespace roost {

class PinnedPaths {
 public:
  PinnedPaths(Tables& tables, Connections& connections, Loop& loop)
      : tables_(tables), connections_(connections), loop_(loop) {}

  // For each path of a balanced group. The first makes the connections' tables, and may find memory
  // short.
  StatusOr<PinPath> Acquire(const PathName& name);
  void Release(PinPath path);

  void FollowRenames(const Renames& renames);

  // Across a restart, while no worker runs, and after the connections. They log what fails.
  void Restore(const std::string& path, const Renames& renames);
  void Save(const std::string& path) const;

  const std::map<PathName, PinPath>& paths() const { return numbers_; }
  uint32_t FlowsOn(const PathName& name) const;
  uint32_t size(bool is_v6) const;

 private:
  struct Path {
    size_t groups = 0;
    Reclaimer::Ticket released = 0;
    Clock::time_point unused_since;
  };

  void SetBalances(bool balances);
  Task<> ForgetUnused();

  Tables& tables_;
  Connections& connections_;
  Loop& loop_;
  std::map<PathName, PinPath> numbers_;
  std::map<PinPath, Path> paths_;
  size_t references_ = 0;
};

}  // namespace roost
