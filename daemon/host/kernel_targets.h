// Turns the paths of Linux's routes into Roost's.
#pragma once

#include <map>
#include <optional>
#include <string>

#include "daemon/dataplane/interfaces.h"
#include "lib/formats/routes/netlink.h"

namespace roost {

class KernelTargets {
 public:
  explicit KernelTargets(const Interfaces& interfaces) : interfaces_(interfaces) {}

  struct Followed {
    Target target;
    bool is_whole = true;  // It has every path that Linux uses.
  };

  // Leaves out paths that are dead, or lead through none of Roost's ports. Nothing if all are dead.
  // Any other route that Roost cannot follow is unreachable, so that no shorter prefix takes it.
  std::optional<Followed> Follow(const KernelMessage& route);

  // After an interface may have changed its name.
  void ForgetNames() { ports_by_index_.clear(); }

  std::map<uint32_t, KernelMessage> objects;  // Linux's next-hop objects.
  bool left_out_dead = false;                 // A path that may come to life.

 private:
  bool AddHops(const KernelMessage& message, uint32_t weight, int depth, Followed& followed);
  const std::string& PortOf(uint32_t interface);

  const Interfaces& interfaces_;
  std::map<uint32_t, std::string> ports_by_index_;
};

bool HasPath(const Target& target, const NextHop& hop);

}  // namespace roost
