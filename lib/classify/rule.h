// Flows and rules as operators state them.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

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
struct alignas(8) Decision {
  bool operator==(const Decision&) const = default;
  bool is_special() const { return verdict != Verdict::kAccept || limited || logs; }
  bool Steers(bool is_v6) const { return verdict == Verdict::kVia && !(is_v6 && v4_only); }

  Verdict verdict = Verdict::kAccept;
  bool continues = false;    // The packet goes on to the later rules, which give the verdict.
  GroupId group = kNoRoute;  // For kVia.
  bool v4_only = false;      // The gateway is IPv4, so IPv6 follows the routes.
  bool notrack = false;      // It opens no connection.
  bool limited = false;      // It drops what is over its rate.
  bool logs = false;
};

struct Flow {
  bool operator==(const Flow&) const = default;

  FlowTuple tuple;
  Action action;
};

struct Limit {
  bool operator==(const Limit&) const = default;

  uint64_t rate = 0;  // Packets or bits a second.
  bool in_bits = false;
  std::optional<uint32_t> burst;  // Packets or bytes.
  bool per_source = false;
};

// Whether a packet goes on after a rule: by the word `continue`, or for lack of a verdict.
enum class Continues : uint8_t { kNo, kStated, kImplied };

struct Rule {
  bool operator==(const Rule&) const = default;

  // Puts one that is plain into `iif` or `match`, and any other among the clauses.
  void Add(Clause clause);

  // Those plain ones too, in the order in which they are shown.
  std::vector<Clause> AllClauses() const;

  bool AppliesTo(bool is_v6) const;

  uint32_t priority = 0;
  std::string iif;  // Empty: any port.
  Match match;
  Action action;
  bool notrack = false;
  std::vector<Clause> clauses;
  std::optional<Limit> limit;
  std::string comment;
  bool log = false;
  Continues continues = Continues::kNo;  // Only with an action that accepts or steers.
};

}  // namespace roost
