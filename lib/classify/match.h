// What rules can ask of a packet.
//
// A match is declared here, as a field of Match and a kind that gives its meaning, and in
// lib/formats/rules/match_syntax.cc, which gives its words. Nothing else names it.
#pragma once

#include <cstdint>
#include <optional>
#include <tuple>

#include "lib/net/transport.h"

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

// Some of the states.
struct States {
  bool operator==(const States&) const = default;
  bool Contains(PacketState state) const { return (bits >> static_cast<int>(state) & 1) != 0; }
  void Add(PacketState state) { bits |= 1 << static_cast<int>(state); }

  uint8_t bits = 0;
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
  std::optional<States> state;
  bool fragment = false;  // Any fragment, the first too.
};

namespace matches {

// What a kind has unless it says otherwise. Each also has kField, and gets that field's value.
struct Kind {
  // Whether packets of one flow, none a fragment, can differ in matching. Then no verdict that
  // depends on it is learned.
  static constexpr bool kVaries = false;

  // Whether a fragment could hide what it reads.
  static constexpr bool kReadsDetail = false;

  // The part of the test on which all the packets of a flow agree, and the rest.
  static bool HoldsForFlow(const auto& /*value*/, const auto& /*key*/,
                           const PacketTraits& /*traits*/) {
    return true;
  }
  static bool HoldsForPacket(const auto& /*value*/, const PacketTraits& /*traits*/) { return true; }

  // Gives the index its bits; lanes.h has the builder. A match with none is tested in full each
  // time that the rule's others hold.
  static void Narrow(const auto& /*value*/, auto& box) { box.BePicky(); }
};

struct Protocol : Kind {
  static constexpr auto kField = &Match::protocol;
  static bool HoldsForFlow(uint8_t number, const auto& key, const PacketTraits& /*traits*/) {
    return key.protocol == number;
  }
  static void Narrow(uint8_t number, auto& box) { box.SetProtocol(number); }
};

template <auto Field, bool OfSource>
struct Addresses : Kind {
  static constexpr auto kField = Field;
  template <typename Family>
  static bool HoldsForFlow(const IpPrefix& prefix, const FlowKey<Family>& key,
                           const PacketTraits& /*traits*/) {
    const auto differing =
        prefix.address.As<Family>().number() ^ (OfSource ? key.source : key.destination).number();
    return prefix.is_v6() == Family::kIsV6 && (differing & NetworkMask<Family>(prefix.length)) == 0;
  }
  static void Narrow(const IpPrefix& prefix, auto& box) { box.SetPrefix(OfSource, prefix); }
};

template <auto Field, bool OfSource>
struct Ports : Kind {
  static constexpr auto kField = Field;
  static bool HoldsForFlow(PortRange range, const auto& key, const PacketTraits& traits) {
    return traits.Has(PacketTraits::kHasPorts) &&
           range.Contains(OfSource ? key.source_port : key.destination_port);
  }
  static void Narrow(PortRange range, auto& box) { box.SetPorts(OfSource, range); }
};

struct Dscp : Kind {
  static constexpr auto kField = &Match::dscp;
  static constexpr bool kVaries = true;
  static bool HoldsForPacket(uint8_t dscp, const PacketTraits& traits) {
    return traits.dscp == dscp;
  }
};

struct Flags : Kind {
  static constexpr auto kField = &Match::tcp_flags;
  static constexpr bool kVaries = true;
  static constexpr bool kReadsDetail = true;
  static bool HoldsForFlow(TcpFlags /*flags*/, const auto& key, const PacketTraits& /*traits*/) {
    return key.protocol == protocol::kTcp;
  }
  static bool HoldsForPacket(TcpFlags flags, const PacketTraits& traits) {
    return traits.Has(PacketTraits::kHasTcpFlags) && (traits.detail & flags.mask) == flags.set;
  }
};

struct IcmpType : Kind {
  static constexpr auto kField = &Match::icmp_type;
  static constexpr bool kVaries = true;
  static constexpr bool kReadsDetail = true;
  template <typename Family>
  static bool HoldsForFlow(uint8_t /*type*/, const FlowKey<Family>& key,
                           const PacketTraits& /*traits*/) {
    return key.protocol == kIcmpOf<Family>;
  }
  static bool HoldsForPacket(uint8_t type, const PacketTraits& traits) {
    return traits.Has(PacketTraits::kHasIcmpType) && traits.detail == type;
  }
};

struct Fragment : Kind {
  static constexpr auto kField = &Match::fragment;
  static bool HoldsForFlow(bool /*stated*/, const auto& /*key*/, const PacketTraits& traits) {
    return traits.Has(PacketTraits::kFragment);
  }
};

// It counts as the flow's, since a connection remembers verdicts for one state alone, and
// RuleSet::IgnoresState says which others may be learned.
struct State : Kind {
  static constexpr auto kField = &Match::state;
  static bool HoldsForFlow(States states, const auto& /*key*/, const PacketTraits& traits) {
    return states.Contains(traits.state);
  }
};

using Kinds = std::tuple<State, Protocol, Addresses<&Match::from, true>,
                         Addresses<&Match::to, false>, Ports<&Match::sport, true>,
                         Ports<&Match::dport, false>, Dscp, Flags, IcmpType, Fragment>;

// Whether test(kind, value) is true of every match that is stated.
template <typename Test>
bool All(const Match& match, const Test& test) {
  const auto one = [&]<typename K>(K kind) {
    const auto& field = match.*K::kField;
    if constexpr (std::is_same_v<decltype(field), const bool&>) {
      return !field || test(kind, field);
    } else {
      return !field || test(kind, *field);
    }
  };
  return std::apply([&](auto... kinds) { return (one(kinds) && ...); }, Kinds());
}

}  // namespace matches
}  // namespace roost
