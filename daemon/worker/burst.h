// The packets of one family on their way through the stages, as columns. Each mask has a bit for
// each packet.
#pragma once

#include <cstdint>
#include <optional>
#include <span>

#include "daemon/dataplane/drop.h"
#include "daemon/dataplane/snapshot.h"
#include "daemon/ports/packet.h"
#include "lib/classify/policy.h"
#include "lib/track/tracking.h"

namespace roost {

// A packet between two passes through the stages.
struct Held {
  rte_mbuf* packet;
  uint64_t paid;  // Stands for the limits whose tokens it has taken.
  InterfaceId ingress;
  uint8_t outcomes;  // Some of Outcome.
  uint8_t waits;     // For a connection.
};

// Why a packet is to be dropped, and what its sender is told.
struct Fault {
  Drop reason;
  IcmpError error;
  uint16_t parameter;
};

template <typename Family>
struct Burst : Columns<Family> {
  std::span<const Address<Family>> Destinations() const { return {this->destinations, this->size}; }
  uint32_t all() const { return FirstBits(this->size); }
  const RuleSet& rules() const { return *snapshot->rules; }
  const track::ConnectionTable<Family>& connections() const {
    return snapshot->connections->connections[Family{}];
  }
  Adjacency adjacency(size_t i) const { return std::bit_cast<Adjacency>(adjacencies[i]); }

  // Null unless that later fragment's first is known.
  const track::FirstFragment* FirstOf(size_t i) const {
    return HasBit(later_fragments, i) && firsts[i] ? &*firsts[i] : nullptr;
  }

  void MarkDropped(size_t i, Drop reason, IcmpError error, uint16_t parameter = 0) {
    dropped |= 1U << i;
    faults[i] = {reason, error, parameter};
  }
  void MarkDropped(size_t i, Drop reason) { MarkDropped(i, reason, ErrorFor(reason)); }

  void Clear() { this->size = to_group = resumed = from_host = 0; }

  // Given, besides the headers, their sizes and their ports. No stage reads the buffers.
  const Snapshot* snapshot;
  track::Ticks now;    // Only while the snapshot has connections.
  uint32_t to_group;   // Its frame was not for the port alone.
  uint32_t resumed;    // It has been held, or has paid, and so has a history.
  uint32_t from_host;  // Linux has forwarded it, to the interface that is its `ingress`.
  uint32_t sampled;    // A packet whose flow's mark is fetched.
  bool skips_flows;    // It passes the flow table by.
  bool expects_pins;   // Its records are fetched before its routes are known.
  bool chooses;        // A flow with no pin takes the path that it would be given, not its hash's.
  std::optional<PacketState> assumed_state;

  // Parse.
  bool filtered;       // There are flows or rules for it to meet.
  bool tracked;        // Some rule asks for a state.
  bool keyed;          // It has keys and traits.
  uint32_t unsound;    // Dropped before any lookup.
  uint32_t discovery;  // NDP, which goes round the rules.
  uint32_t local;      // For the appliance itself, as discovery is too.
  uint32_t padded;     // Its frame is longer than it is.
  uint32_t expiring;   // It has no hop left.

  // Conntrack. Fragments count only where connections or pins are kept.
  bool has_tuples;
  uint32_t examined;  // Its record has been looked up.
  uint32_t first_fragments;
  uint32_t later_fragments;

  // Route and Resolve.
  bool has_one_route;   // It is full, and has one group, as behind a single uplink.
  bool has_one_egress;  // All its neighbours are resolved, and on one interface.
  uint32_t indirect;    // Its route names no single gateway.
  uint32_t balanced;
  uint32_t unpinned;  // Balanced, and with no pin that holds.
  uint32_t on_link;
  uint32_t unresolved;  // It would leave, but its next hop's MAC address is not known.
  uint32_t oversize;    // It leaves in fragments.

  // Any stage, and Filter.
  uint32_t dropped;
  uint32_t opens;  // It is to open a connection.

  // Commit.
  uint32_t in_turn;  // It must be taken by itself, in its order.

  alignas(kCacheLine) rte_mbuf* packets[kBurst];
  GroupId groups[kBurst];
  Forwarding forwardings[kBurst];  // After Resolve: a gateway, a link, or none.
  uint64_t adjacencies[kBurst];
  typename Fib<Family>::Search routes;
  Verdicts verdicts;
  PolicyLookup<Family> policy;
  track::Tracking<Family> tracking;

  // Each is set only for the packets of its mask.
  PinPath paths[kBurst];                               // balanced
  AdjacencyId neighbours[kBurst];                      // on_link
  uint16_t mtus[kBurst];                               // oversize
  Fault faults[kBurst];                                // dropped
  Held histories[kBurst];                              // resumed
  uint64_t datagrams[kBurst];                          // first_fragments and later_fragments
  std::optional<track::FirstFragment> firsts[kBurst];  // later_fragments
};

// What one call of a driver gave.
using Batch = PerFamily<Burst>;

// Calls stage(burst) for each family that has packets.
template <typename Stage>
void ForEachBurst(Batch& batch, const Stage& stage) {
  if (batch.v4.size != 0) stage(batch.v4);
  if (batch.v6.size != 0) stage(batch.v6);
}

}  // namespace roost
