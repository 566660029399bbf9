// The whole forwarding rate behind IPv4 rules, with flow learning and without it.
#pragma once

#include <deque>

#include "lib/classify/stored_rule.h"
#include "tools/bench/harness.h"

namespace roost::bench {

Status BenchLearning(Session& session, const std::deque<StoredRule>& rules);

}  // namespace roost::bench
