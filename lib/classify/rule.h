// Flows and rules as operators state them.
#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "lib/classify/match.h"
#include "lib/net/flow_key.h"
#include "lib/route/ids.h"
#include "lib/route/route.h"

namespace roost {

inline constexpr size_t kMostRules = 1'000'000;

enum class Verdict : uint8_t { kAccept, kDrop, kReject, kVia };

struct Action {
  bool operator==(const Action&) const = default;

  Verdict verdict = Verdict::kAccept;
  NextHop nexthop;  // For kVia.
};

// An action as workers read it.
struct Decision {
  bool operator==(const Decision&) const = default;

  Verdict verdict = Verdict::kAccept;
  GroupId group = kNoRoute;  // For kVia.
  bool v4_only = false;      // The gateway is IPv4, so IPv6 follows the routes.
  bool notrack = false;      // It opens no connection.
};

struct Flow {
  bool operator==(const Flow&) const = default;

  FlowTuple tuple;
  Action action;
};

struct Rule {
  bool operator==(const Rule&) const = default;

  uint32_t priority = 0;
  std::string iif;  // Empty: any port.
  Match match;
  Action action;
  bool notrack = false;
};

}  // namespace roost
