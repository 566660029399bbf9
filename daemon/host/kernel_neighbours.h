// Uses the neighbours that are permanent in Linux on the host TAPs.
#pragma once

#include "daemon/host/host_taps.h"
#include "daemon/host/static_neighbours.h"

namespace roost {

// Runs for good.
Task<> FollowKernelNeighbours(const HostTaps& taps, StaticNeighbours& statics, Loop& loop);

}  // namespace roost
