// What the stages of one worker share.
#pragma once

#include <cstdint>
#include <span>

#include "daemon/dataplane/dataplane.h"
#include "daemon/dataplane/output.h"
#include "lib/base/token_bucket.h"

namespace roost {

// The packets of one family on their way through the stages.
template <typename Family>
struct Burst {
  Bytes Packet(size_t i) const { return {BytesOf(*headers[i]).data(), headers[i]->packet_size()}; }

  size_t size = 0;

  // A bit for each packet.
  uint32_t local = 0;    // For the appliance itself.
  uint32_t steered = 0;  // A flow or a rule has chosen its group.
  uint32_t gone = 0;     // Dropped or handed over.

  rte_mbuf* packets[kBurst];
  IpHeader<Family>* headers[kBurst];
  Address<Family> destinations[kBurst];
  InterfaceId ingress[kBurst];
  GroupId steered_groups[kBurst];
};

struct Lane {
  Lane(Dataplane& shared, size_t worker)
      : dataplane(shared),
        number(worker),
        counters(shared.counters[worker]),
        output(shared, worker) {}

  // Each of these takes the packet.

  // Counts it, and has the sender told if the reason calls for that.
  void Discard(rte_mbuf* packet, Drop reason, InterfaceId ingress = 0, uint16_t parameter = 0);
  void Discard(rte_mbuf* packet, Drop reason, IcmpError error, InterfaceId ingress,
               uint16_t parameter);
  void HandOver(Punt::Kind kind, const Punt& punt);

  Dataplane& dataplane;
  size_t number;
  Counters& counters;
  Output output;
  TokenBucket icmp_errors;
  uint32_t bursts = 0;
  std::array<uint8_t, 2> bursts_to_rest{};  // By family: full bursts that pass the flow table by.
};

// Checks Ethernet and IP headers, and sorts what is to go on by family.
void Receive(Lane& lane, Port& port, std::span<rte_mbuf* const> packets, PerFamily<Burst>& bursts);

// Applies flows and rules.
template <typename Family>
void Filter(Lane& lane, Burst<Family>& burst);

// Looks routes up, rewrites and queues for output.
template <typename Family>
void Forward(Lane& lane, Burst<Family>& burst);

}  // namespace roost
