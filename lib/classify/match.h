// What rules can ask of a packet.
//
// A match is declared here, as a Field and how a packet gives its value, and in
// lib/formats/rules/match_syntax.cc, which gives its words. Nothing else names it.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "lib/net/transport.h"
#include "lib/sets/membership.h"

namespace roost {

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

// The plain part of a rule, which the index holds: one value or range for each part of the 5-tuple.
// What is left out matches anything.
struct Match {
  bool operator==(const Match&) const = default;

  bool AppliesTo(bool is_v6) const {
    return (!from || from->is_v6() == is_v6) && (!to || to->is_v6() == is_v6);
  }

  template <typename Family>
  bool Holds(const FlowKey<Family>& key, const PacketTraits& traits) const {
    const auto within = [](const std::optional<IpPrefix>& prefix, const Address<Family>& address) {
      return !prefix || (prefix->is_v6() == Family::kIsV6 &&
                         ((prefix->address.As<Family>().number() ^ address.number()) &
                          NetworkMask<Family>(prefix->length)) == 0);
    };
    const auto among = [&](const std::optional<PortRange>& range, uint16_t port) {
      return !range || (traits.Has(PacketTraits::kHasPorts) && range->Contains(port));
    };
    return (!protocol || *protocol == key.protocol) && within(from, key.source) &&
           within(to, key.destination) && among(sport, key.source_port) &&
           among(dport, key.destination_port);
  }

  std::optional<IpPrefix> from;
  std::optional<IpPrefix> to;
  std::optional<PortRange> sport;
  std::optional<PortRange> dport;
  std::optional<uint8_t> protocol;
};

// In the order in which they are shown.
enum class Field : uint8_t {
  kIif,
  kOif,
  kProtocol,
  kFrom,
  kTo,
  kSport,
  kDport,
  kDscp,
  kTcpFlags,
  kIcmpType,
  kIcmpCode,
  kLength,
  kTtl,
  kState,
  kFragment,
  kLocal,
};

constexpr bool NamesPorts(Field field) { return field == Field::kIif || field == Field::kOif; }

// Any match, as an operator states it. One kind of item is given.
struct Clause {
  bool operator==(const Clause&) const = default;

  Field field;
  bool negated = false;
  std::vector<PortRange> numbers;
  std::vector<IpPrefix> prefixes;
  std::vector<std::string> ports;
  std::optional<TcpFlags> flags;
  std::string set;
  bool self = false;
  bool or_absent = false;  // Negated by `unless`, which also matches a packet that lacks the field.
};

// What a field asks of those who test it.
enum FieldNeed : uint8_t {
  // Packets of one flow, none a fragment, can differ in it, or it can change while the rules stay.
  // No verdict that depends on it is remembered. A state counts as the flow's: a connection
  // remembers for one state alone, and RuleSet::IgnoresState says what a flow may.
  kVaries = 1,
  kReadsDetail = 2,  // A fragment could hide it.
  kReadsFacts = 4,
  kReadsEgress = 8,
  kReadsState = 16,
  kReadsSet = 32,
};

constexpr uint8_t NeedsOf(Field field) {
  switch (field) {
    case Field::kOif:
      return kVaries | kReadsFacts | kReadsEgress;
    case Field::kDscp:
      return kVaries;
    case Field::kTcpFlags:
    case Field::kIcmpType:
      return kVaries | kReadsDetail;
    case Field::kIcmpCode:
      return kVaries | kReadsDetail | kReadsFacts;
    case Field::kLength:
    case Field::kTtl:
      return kVaries | kReadsFacts;
    case Field::kState:
      return kReadsState;
    case Field::kLocal:
      return kReadsFacts;
    default:
      return 0;
  }
}

// The protocol whose packets alone have the field.
template <typename Family>
constexpr std::optional<uint8_t> ProtocolOf(Field field) {
  if (field == Field::kTcpFlags) return protocol::kTcp;
  if (field == Field::kIcmpType || field == Field::kIcmpCode) return kIcmpOf<Family>;
  return std::nullopt;
}

// A packet as rules see it. `facts` and `sets` may be null unless some rule reads them.
template <typename Family>
struct Subject {
  // For any field but an address.
  std::optional<uint16_t> ValueOf(Field field) const {
    const auto shown = [&](PacketTraits::Flag flag, uint16_t value) {
      return traits.Has(flag) ? std::optional(value) : std::nullopt;
    };
    switch (field) {
      case Field::kIif:
        return traits.ingress;
      case Field::kOif:
        return facts->egress;
      case Field::kProtocol:
        return key.protocol;
      case Field::kSport:
        return shown(PacketTraits::kHasPorts, key.source_port);
      case Field::kDport:
        return shown(PacketTraits::kHasPorts, key.destination_port);
      case Field::kDscp:
        return traits.dscp;
      case Field::kTcpFlags:
        return shown(PacketTraits::kHasTcpFlags, traits.detail);
      case Field::kIcmpType:
        return shown(PacketTraits::kHasIcmpType, traits.detail);
      case Field::kIcmpCode:
        return facts->icmp_code;
      case Field::kLength:
        return facts->length;
      case Field::kTtl:
        return facts->hop_limit;
      case Field::kState:
        return static_cast<uint16_t>(traits.state);
      case Field::kFragment:
        return traits.Has(PacketTraits::kFragment) ? 1 : 0;
      case Field::kLocal:
        return facts->local ? 1 : 0;
      default:
        return std::nullopt;
    }
  }

  const FlowKey<Family>& key;
  const PacketTraits& traits;
  const PacketFacts* facts;
  const SetTables* sets;
};

}  // namespace roost
