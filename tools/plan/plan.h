// roost-plan's commands. main.cc declares their grammar.
#pragma once

#include <string>
#include <vector>

#include "lib/formats/json.h"
#include "lib/placement/fill.h"
#include "tools/common/command.h"

namespace roost::plan {

Status RunFill(const Arguments& arguments);
Status RunSize(const Arguments& arguments);
Status RunCompare(const Arguments& arguments);
Status RunReproduce(const Arguments& arguments);

// A pattern by its name, or the distinct 5-tuples of a flow file, a capture or a ClassBench trace.
StatusOr<placement::Keys> OpenKeys(const std::string& source, uint64_t seed);

Json ToJson(const placement::Filling& filling);

struct Compared {
  std::string name;
  placement::Filling filling;
};

// One HTML page that needs no other file, and runs no script.
std::string ReportPage(const std::string& source, uint64_t keys, const std::vector<Compared>& rows);

}  // namespace roost::plan
