// The action `limit RATE [burst N] [per-source]`.
#pragma once

#include <string>
#include <string_view>

#include "lib/base/text.h"
#include "lib/classify/rule.h"

namespace roost {

// `1000pps`, or in kbit, mbit or gbit. It gives a limit with only its rate.
StatusOr<Limit> ParseRate(std::string_view word);
std::string FormatRate(const Limit& limit);

// What follows the word `limit`. It leaves any further words.
StatusOr<Limit> ParseLimit(Words& words);
std::string ToString(const Limit& limit);

}  // namespace roost
