// The packets of one family on their way through the stages, as columns.
#pragma once

#include <cstdint>
#include <span>

#include "daemon/dataplane/tables.h"
#include "daemon/ports/packet.h"
#include "lib/classify/policy.h"
#include "lib/route/fib.h"
#include "lib/track/tracking.h"

namespace roost {

// The pins of all its packets are looked up beside their routes, while most have one.
template <typename Family>
struct PinSearch {
  SharedPins* pins;                        // Null while no route is balanced.
  const balance::PinTable<Family>* table;  // Null until the lookup has started.
  uint32_t found;                          // A bit for each plain packet that has its record.
  uint64_t digests[kBurst];
  uint32_t numbers[kBurst];
  cuckoo::Value verdicts[kBurst];
};

template <typename Family>
struct Burst : Columns<Family> {
  std::span<const Address<Family>> Destinations() const { return {this->destinations, this->size}; }

  void Clear() { this->size = opened = refused = waited = paid = 0; }

  bool keyed;        // It has keys and traits.
  bool filtered;     // There are flows or rules for it to meet.
  bool decided;      // Its packets have met them, and then waited for a first fragment's path.
  bool tracked;      // Some rule asks for a state.
  bool resting;      // It passes the flow table by.
  uint32_t sampled;  // A random packet, whose flow's mark is fetched.

  // A bit for each packet.
  uint32_t to_group;  // Its frame was not for the port alone.
  uint32_t local;     // For the appliance itself.
  uint32_t gone;      // Dropped or parked.

  // For those that have been parked, and are back.
  uint32_t opened;   // Its connection has been opened for it.
  uint32_t refused;  // There was no room for its connection.
  uint32_t waited;   // A later fragment that is to wait no more.
  uint32_t paid;     // It has passed its rule's limit.

  alignas(kCacheLine) rte_mbuf* packets[kBurst];
  GroupId groups[kBurst];

  typename Fib<Family>::Search routes;
  Inquiry<Family> inquiry;
  track::Tracking<Family> tracking;
  PinSearch<Family> pinning;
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
