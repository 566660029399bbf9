// All that a rule has beyond its plain match and its decision. It never changes, and the same rule
// keeps it from one RuleSet to the next, its limit's tokens too. Any thread may test it between two
// of its quiescent points.
#pragma once

#include <absl/functional/function_ref.h>

#include <algorithm>
#include <array>
#include <memory>
#include <vector>

#include "lib/base/status.h"
#include "lib/classify/limiter.h"
#include "lib/classify/rule.h"
#include "lib/sets/prefix_set.h"

namespace roost {

// A clause, ready to test. However long its list is, it is one search.
struct Test {
  struct Span {
    Uint128 first;
    Uint128 last;
  };

  template <typename Family>
  const Address<Family>& AddressIn(const FlowKey<Family>& key) const {
    return field == Field::kFrom ? key.source : key.destination;
  }

  template <typename Family>
  bool Holds(const Subject<Family>& packet) const {
    if (self) return packet.facts->to_self != negated;
    if (set)
      return TableOf<Family>(*packet.sets, set->number).Contains(AddressIn(packet.key).number()) !=
             negated;
    if (field == Field::kFrom || field == Field::kTo) {
      const std::vector<Span>& listed = spans[Family::kIsV6];
      if (listed.empty()) return or_absent;
      return IsAmong(listed, AddressIn(packet.key).number()) != negated;
    }
    const std::optional<uint16_t> value = packet.ValueOf(field);
    return value ? IsAmong(spans[0], *value) != negated : or_absent;
  }

  static bool IsAmong(const std::vector<Span>& listed, Uint128 value) {
    const auto span = std::ranges::lower_bound(listed, value, {}, &Span::last);
    return span != listed.end() && span->first <= value;
  }

  Field field;
  bool negated;
  bool or_absent;
  bool self;
  uint8_t needs;
  std::array<std::vector<Span>, 2>
      spans;  // In order and apart. Those of IPv6 addresses are second.
  std::shared_ptr<const AddressSet> set;
};

struct Details : std::enable_shared_from_this<Details> {
  struct Names {
    absl::FunctionRef<StatusOr<InterfaceId>(const std::string&)> port;
    absl::FunctionRef<std::shared_ptr<const AddressSet>(const std::string&)> set;
  };

  // Null if the rule has none.
  static StatusOr<std::shared_ptr<const Details>> Of(const Rule& rule, const Names& names,
                                                     size_t workers);

  bool operator==(const Details& other) const {
    return clauses == other.clauses && limit == other.limit && comment == other.comment;
  }

  // What all the packets of a flow agree on.
  template <typename Family>
  bool HoldForFlow(const Subject<Family>& packet) const {
    return std::ranges::all_of(tests, [&](const Test& test) {
      if ((test.needs & kVaries) == 0) return test.Holds(packet);
      const std::optional<uint8_t> only = ProtocolOf<Family>(test.field);
      return test.or_absent || !only || *only == packet.key.protocol;
    });
  }

  // The rest, with or without the sets.
  template <typename Family>
  bool HoldForPacket(const Subject<Family>& packet, bool with_sets) const {
    return std::ranges::all_of(tests, [&](const Test& test) {
      return (test.needs & kVaries) == 0 || (test.set && !with_sets) || test.Holds(packet);
    });
  }

  // As they were stated, but ports are given by their numbers, which outlast a new name.
  std::vector<Clause> clauses;
  std::optional<Limit> limit;
  std::string comment;

  std::vector<Test> tests;
  uint8_t needs = 0;
  std::unique_ptr<Limiter> limiter;
  size_t bytes = 0;  // That it has allocated, but for a limit's sources.

  // By family: a plain match that holds all that the lists hold, for the index; nothing if the rule
  // is not for that family.
  std::array<std::optional<Match>, 2> hulls;
};

}  // namespace roost
