// The daemon's figures, gathered once for both /v1/stats and /metrics.
#pragma once

#include "lib/formats/json.h"

namespace roost {

class Appliance;

// Takes no lock, so it answers during a transaction, with the figures of the last.
Json GatherStats(const Appliance& appliance);

// In Prometheus's text format.
std::string FormatMetrics(const Json& stats);

}  // namespace roost
