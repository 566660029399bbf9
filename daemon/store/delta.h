// What a transaction has the state file change. A whole state is a delta from nothing. A large one
// passes in parts: the rows are cleared after each, and the texts stay.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "daemon/base/config.h"
#include "lib/net/flow_key.h"
#include "lib/sets/expiry.h"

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

  struct SetRow {
    Text name;
    bool exists;  // False: it is removed, with its members.
  };

  struct MemberRow {
    Text set;
    IpPrefix prefix;
    Expiry expiry;  // kNotThere: removed.
  };

  // The members whose time was up by then go, before any is written.
  struct Purge {
    std::string set;
    Expiry through;
    int64_t most = -1;  // Of rows, if there is a limit.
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

  void AddRule(uint32_t priority, std::string rule) {
    rule_bytes += rule.size();
    rules.push_back({priority, std::move(rule)});
  }

  size_t rows() const {
    return routes.size() + flows.size() + rules.size() + neighbours.size() + sets.size() +
           members.size();
  }
  bool empty() const {
    return rows() == 0 && !clear_flows && !capacity && !ports && purges.empty();
  }
  bool full() const { return rows() >= 4096 || rule_bytes >= size_t{256} << 10; }
  void ClearRows() { *this = {std::move(texts)}; }

  std::vector<std::string> texts;
  std::vector<RouteRow> routes;
  std::vector<FlowRow> flows;
  std::vector<RuleRow> rules;
  std::vector<NeighbourRow> neighbours;
  std::vector<SetRow> sets;
  std::vector<MemberRow> members;
  bool clear_flows = false;
  std::optional<Capacity> capacity;
  std::vector<Purge> purges;
  std::optional<PortDevices> ports;  // All of them.
  Renames renames;                   // Of the ports that stored rows name.
  size_t rule_bytes = 0;
};

}  // namespace roost
