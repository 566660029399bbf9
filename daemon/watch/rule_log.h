// Writes the log's lines about what rules with `log` match.
#pragma once

#include "daemon/tables/rules.h"

namespace roost {

class RuleLog {
 public:
  explicit RuleLog(const Rules& rules) : rules_(rules) {}

  // Runs for good.
  Task<> Run();

  uint64_t skipped() const { return over_limit_ + rules_.dataplane.Total(&Counters::unlogged); }

 private:
  const Rules& rules_;
  uint64_t over_limit_ = 0;
};

}  // namespace roost
