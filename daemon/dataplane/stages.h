// A packet's way through a worker. Each stage has the file of its name; worker.cc runs them.
#pragma once

#include <span>

#include "daemon/dataplane/burst.h"
#include "daemon/dataplane/lane.h"

namespace roost {

// receive.cc: takes up to kBurst frames from a queue; checks their Ethernet headers and sorts them.
size_t Receive(Lane& lane, const Port& port, uint16_t queue, rte_mbuf** packets);
void Sort(Lane& lane, const Port& port, std::span<rte_mbuf* const> packets, Batch& batch);

// The same for a packet that has been parked, and why it comes back.
enum class Return : uint8_t { kPlain, kOpened, kRefused, kWaited };
void Readmit(Parked parked, Return kind, Batch& batch);

// parse.cc: checks the IP headers and the sources, and reads them into the burst's columns. `port`
// is null for packets that have been parked.
template <typename Family>
void Parse(Lane& lane, Port* port, Burst<Family>& burst);

// lookups.cc: the routes, the flows and the connections, side by side. Each step fetches what the
// next will read, or leaves that to the lane's queue.
template <typename Family>
void StartLookups(Lane& lane, Burst<Family>& burst);
template <typename Family>
void AdvanceFlows(Lane& lane, Burst<Family>& burst);
template <typename Family>
void AdvancePrefixes(Burst<Family>& burst);
template <typename Family>
void FinishRoutes(Burst<Family>& burst);

// track.cc: gives the packets their states, before the rules. After the rules, parks those that
// open connections, and has the others' verdicts remembered.
template <typename Family>
void Track(Lane& lane, Burst<Family>& burst);
template <typename Family>
void Connect(Lane& lane, Burst<Family>& burst, Rulings& rulings);

// pin.cc: the lookup of pins, for balanced routes. Finish gives the verdicts that they remember,
// and Teach has them remember new ones in place of the flow table.
template <typename Family>
void StartPins(Lane& lane, Burst<Family>& burst);
template <typename Family>
void AdvancePins(Lane& lane, Burst<Family>& burst);
template <typename Family>
const cuckoo::Value* FinishPins(Burst<Family>& burst);
template <typename Family>
void TeachPins(const Lane& lane, const Burst<Family>& burst, Rulings& rulings);

// The path of any packet of a balanced route. kForesee pins no flow. kSend may hold a later
// fragment for its first, and then gives nothing.
enum class Purpose : uint8_t { kForesee, kCommit, kSend };
template <typename Family>
std::optional<Forwarding> SteerByPin(Lane& lane, const Burst<Family>& burst, size_t i,
                                     Purpose purpose);

// filter.cc: drops, limits and steers by flows and rules, and offers the flows that are new.
template <typename Family>
void Filter(Lane& lane, Burst<Family>& burst);

// forward.cc: finds the next hops, rewrites, and queues for output.h.
template <typename Family>
void Forward(Lane& lane, Burst<Family>& burst);

// The interface by which the routes would send it.
template <typename Family>
std::optional<InterfaceId> EgressOf(Lane& lane, const Burst<Family>& burst, size_t i);

// Drops a packet now if Forward would, and tells whether it did.
template <typename Family>
bool DropIfHopeless(Lane& lane, Burst<Family>& burst, size_t i);

}  // namespace roost
