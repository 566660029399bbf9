// What next-hop groups need of whoever keeps the neighbours.
#pragma once

#include <utility>

#include "lib/base/status.h"
#include "lib/net/flow_key.h"
#include "lib/route/ids.h"

namespace roost {

class Gateways {
 public:
  using Key = std::pair<InterfaceId, IpAddress>;

  virtual ~Gateways() = default;

  // A pinned neighbour keeps its number, and is probed whether or not it is in use.
  virtual StatusOr<AdjacencyId> Pin(const Key& key) = 0;
  virtual void Unpin(const Key& key) = 0;
};

}  // namespace roost
