// The routes under the tag "connected", which follow the interfaces' addresses. They change in
// place and at once, beside any transaction.
#pragma once

#include <map>
#include <string>
#include <utility>

#include "daemon/tables/routes.h"

namespace roost {

class ConnectedRoutes {
 public:
  ConnectedRoutes(const Interfaces& interfaces, Routes& routes)
      : interfaces_(interfaces), routes_(routes) {}

  // Let a grace period pass between these: a lookup that passed a place before its new route came
  // must not find the old one gone. After a failure, call them again.
  Status AddNew();
  Status RemoveOld();

 private:
  using Identity = std::pair<IpPrefix, uint32_t>;  // With the metric.
  using Ports = std::map<Identity, std::string>;

  Ports Wanted() const;
  Status Set(const Identity& identity, GroupId group);

  const Interfaces& interfaces_;
  Routes& routes_;
  Ports present_;
};

}  // namespace roost
