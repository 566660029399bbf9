// The routes under the tag "kernel". They change in place and at once, beside any transaction.
#pragma once

#include <optional>
#include <utility>

#include "daemon/tables/routes.h"

namespace roost {

class MirroredRoutes {
 public:
  // A prefix and a metric.
  using Identity = std::pair<IpPrefix, uint32_t>;

  MirroredRoutes(Routes& routes, const Transactions& transactions, TagId tag)
      : routes_(routes), transactions_(transactions), tag_(tag) {}

  template <typename Family>
  RouteKey<Family> KeyOf(const Identity& identity) const {
    return {identity.first.As<Family>(), identity.second, tag_};
  }
  TagId tag() const { return tag_; }

  std::optional<Target> Find(const Identity& identity) const;

  // No target withdraws the route. So does one that is refused. `groups` spares a run of calls from
  // looking each target up anew.
  Status Set(const Identity& identity, const std::optional<Target>& target, HeldGroups& groups);

  // What has changed since the last call.
  Tally TakeTally() { return std::exchange(tally_, {}); }

 private:
  Status Admit(bool is_v6);

  Routes& routes_;
  const Transactions& transactions_;
  TagId tag_;
  Tally tally_;
  size_t allowance_ = 0;  // New routes that may come before memory is looked at again.
  bool on_credit_ = false;
  Clock::time_point next_look_;
};

}  // namespace roost
