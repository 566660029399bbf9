// The daemon's figures, gathered once for both /v1/stats and /metrics.
#pragma once

#include <span>

#include "lib/formats/json.h"

namespace roost {

class Appliance;

// Takes no lock, so it answers during a transaction, with the figures of the last.
Json GatherStats(const Appliance& appliance);

// So many of these, the lowest priorities first, have metrics.
inline constexpr size_t kMostRuleMetrics = 1000;
struct CommentedRule {
  uint32_t priority;
  std::string_view comment;
  uint64_t packets;
  uint64_t bytes;
};

// In Prometheus's text format.
std::string FormatMetrics(const Json& stats, std::span<const CommentedRule> rules);

}  // namespace roost
