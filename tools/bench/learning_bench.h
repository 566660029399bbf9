// The whole forwarding rate behind IPv4 rules, with flow learning and without it.
#pragma once

#include "tools/bench/harness.h"
#include "tools/bench/rule_input.h"

namespace roost::bench {

Status BenchLearning(Session& session, const RuleList& rules);

}  // namespace roost::bench
