// What a transaction has the state file change. A whole state is a delta from nothing.
#pragma once

#include <cstdint>
#include <deque>
#include <optional>
#include <string>
#include <vector>

#include "lib/net/flow_key.h"

namespace roost {

struct Delta {
  // Tags, targets and actions are few, so rows name them by their place in `texts`.
  using Text = uint32_t;
  static constexpr Text kRemoved = UINT32_MAX;

  struct RouteRow {
    IpPrefix prefix;
    uint32_t metric;
    Text tag;
    Text target;
  };

  struct FlowRow {
    FlowTuple tuple;
    Text action;
  };

  struct RuleRow {
    uint32_t priority;
    std::string rule;  // Empty: removed.
  };

  struct NeighbourRow {
    std::string dev;
    IpAddress address;
    std::optional<MacAddress> mac;  // None: removed.
  };

  // `flow resize` outlasts a restart, until the config's own figure changes.
  struct Capacity {
    uint64_t configured;
    uint64_t resized;
  };

  Text AddText(std::string text) {
    texts.push_back(std::move(text));
    return texts.size() - 1;
  }

  bool empty() const {
    return routes.empty() && flows.empty() && rules.empty() && neighbours.empty() && !clear_flows &&
           !capacity;
  }

  std::vector<std::string> texts;
  std::deque<RouteRow> routes;
  std::deque<FlowRow> flows;
  std::deque<RuleRow> rules;
  std::vector<NeighbourRow> neighbours;
  bool clear_flows = false;
  std::optional<Capacity> capacity;
};

}  // namespace roost
