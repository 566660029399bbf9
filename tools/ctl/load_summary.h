// What a load of prefixes has read, so that its user sees at once if a file was taken for something
// else.
#pragma once

#include <string>
#include <vector>

#include "lib/formats/routes/coverage.h"
#include "tools/ctl/support.h"

namespace roost::ctl {

class LoadSummary {
 public:
  explicit LoadSummary(const Arguments& arguments) : arguments_(arguments) {}

  void Add(const RouteRecord& record) {
    coverage_.Add(record);
    withdraws_ |= record.kind == RouteRecord::kWithdraw;
  }

  // These two keep --replace from emptying its target unasked.
  Status EndFile(const Input& input, const RouteReader& reader);
  Status CheckSomeRemain();

  // For a block list.
  Status CheckSomeAreLeftOut();

  // With the daemon's tally, as PrintTally does.
  Status Print(Json tally, const std::function<StatusOr<std::string>(const Json&)>& format);

 private:
  const Arguments& arguments_;
  Coverage coverage_;
  std::vector<std::string> formats_;
  uint64_t skipped_ = 0;
  bool withdraws_ = false;
};

}  // namespace roost::ctl
