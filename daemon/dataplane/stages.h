// A packet's way through a worker. Each stage has the file of its name; worker.cc runs them.
#pragma once

#include <span>

#include "daemon/dataplane/burst.h"
#include "daemon/dataplane/lane.h"

namespace roost {

// receive.cc: takes up to kBurst frames from a queue; checks their Ethernet headers and sorts them.
size_t Receive(Lane& lane, const Port& port, uint16_t queue, rte_mbuf** packets);
void Sort(Lane& lane, const Port& port, std::span<rte_mbuf* const> packets, Batch& batch);

// parse.cc: checks the IP headers, and reads them into the burst's columns.
template <typename Family>
void Parse(Lane& lane, Port& port, Burst<Family>& burst);

// lookups.cc: the routes and the flows, side by side. Each step fetches what the next will read.
template <typename Family>
void StartLookups(Lane& lane, Burst<Family>& burst);
template <typename Family>
void AdvanceFlows(Burst<Family>& burst);
template <typename Family>
void AdvanceRoutes(Burst<Family>& burst);
template <typename Family>
void FinishRoutes(Burst<Family>& burst);

// filter.cc: drops and steers by flows and rules, and offers the flows that are new.
template <typename Family>
void Filter(Lane& lane, Burst<Family>& burst);

// forward.cc: finds the next hops, rewrites, and queues for output.h.
template <typename Family>
void Forward(Lane& lane, Burst<Family>& burst);

}  // namespace roost
