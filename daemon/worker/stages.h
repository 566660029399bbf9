// The stages that decide a packet. They only fill a burst's columns: they count nothing, take no
// token, open nothing and change no header. So they can be run again, and `explain` and `classify`
// are these same stages with no commit after them. worker.cc runs them, in this order.
#pragma once

#include "daemon/dataplane/dataplane.h"
#include "daemon/worker/burst.h"

namespace roost {

// parse.cc: checks the IP headers and the sources, and reads them into the columns.
template <typename Family>
void Parse(const Dataplane& dataplane, Burst<Family>& burst);

// lookups.cc: the routes, the flows, the sets and the connections, side by side. Each step fetches
// what the next will read, or leaves that to the queue, which may be null.
template <typename Family>
void StartLookups(const Dataplane& dataplane, Burst<Family>& burst, FetchQueue* fetches);
template <typename Family>
void AdvanceFlows(Burst<Family>& burst, FetchQueue* fetches);
template <typename Family>
void AdvancePrefixes(Burst<Family>& burst);

// next_hop.cc: gives the packets their routes.
template <typename Family>
void FinishRoutes(const Dataplane& dataplane, Burst<Family>& burst);

// conntrack.cc: gives them their states and their pins.
template <typename Family>
void Track(const Dataplane& dataplane, Burst<Family>& burst);

// next_hop.cc: gives them their paths and their neighbours, and finds those that cannot go there.
template <typename Family>
void Resolve(const Dataplane& dataplane, Burst<Family>& burst);

// filter.cc: drops and steers by flows and rules.
template <typename Family>
void Filter(const Dataplane& dataplane, Burst<Family>& burst);

// lookups.cc: all the stages after Parse, for a burst of one, and with the choice of its path.
template <typename Family>
void DecideAlone(const Dataplane& dataplane, Burst<Family>& burst);

// The rest are the stages' parts that others use too.

// conntrack.cc: a later fragment takes what its first showed, before its lookups start.
template <typename Family>
void FindFirstFragments(Burst<Family>& burst);
template <typename Family>
track::FirstFragment AsFirstFragment(const Burst<Family>& burst, size_t i,
                                     track::FirstFragment::Fate fate);

// next_hop.cc: resolves a packet again, for another gateway or link.
template <typename Family>
void Redirect(const Dataplane& dataplane, Burst<Family>& burst, size_t i, Forwarding forwarding);

// Whether an unpinned packet's flow can have a pin, and the path that it would now be given.
template <typename Family>
bool CanPin(const Burst<Family>& burst, size_t i) {
  return HasBit(burst.unpinned & burst.examined, i) &&
         burst.tracking.tuple(i).event != track::Event::kError;
}
template <typename Family>
const WeightedPath* ChoosePath(const Dataplane& dataplane, const Burst<Family>& burst, size_t i);

// Where a packet that has a route goes: on its interface, to this address.
template <typename Family>
IpAddress NextHopOf(const Dataplane& dataplane, const Burst<Family>& burst, size_t i) {
  return HasBit(burst.on_link, i) ? IpAddress(burst.destinations[i])
                                  : dataplane.tables.next_hops.address(burst.forwardings[i].index);
}

// The lesser of its route's and its interface's.
template <typename Family>
uint16_t MtuOf(const Dataplane& dataplane, const Burst<Family>& burst, size_t i);

}  // namespace roost
