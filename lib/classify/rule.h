// Flows and rules as operators state them.
#pragma once

#include <cstdint>
#include <optional>
#include <string>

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
};

struct Flow {
  bool operator==(const Flow&) const = default;

  FlowTuple tuple;
  Action action;
};

struct PortRange {
  bool operator==(const PortRange&) const = default;
  bool Contains(uint16_t port) const { return first <= port && port <= last; }

  uint16_t first = 0;
  uint16_t last = UINT16_MAX;
};

struct TcpFlags {
  bool operator==(const TcpFlags&) const = default;

  uint8_t set = 0;
  uint8_t mask = 0;
};

// What a rule asks of a packet, its ingress port aside. A field that is left out matches anything.
struct Match {
  bool operator==(const Match&) const = default;

  bool AppliesTo(bool is_v6) const {
    return (!from || from->is_v6() == is_v6) && (!to || to->is_v6() == is_v6);
  }

  std::optional<IpPrefix> from;
  std::optional<IpPrefix> to;
  std::optional<PortRange> sport;
  std::optional<PortRange> dport;
  std::optional<uint8_t> protocol;
  std::optional<uint8_t> dscp;
  std::optional<uint8_t> icmp_type;
  std::optional<TcpFlags> tcp_flags;
  bool fragment = false;  // Any fragment, the first too.
};

struct Rule {
  bool operator==(const Rule&) const = default;

  uint32_t priority = 0;
  std::string iif;  // Empty: any port.
  Match match;
  Action action;
};

}  // namespace roost
