#include "lib/formats/rules/limit_syntax.h"

#include <algorithm>
#include <array>
#include <charconv>
#include <cmath>

namespace roost {
namespace {

struct RateUnit {
  std::string_view name;
  uint64_t factor;
  bool in_bits;
};

// The first of a kind that divides a rate is the one that is printed.
constexpr auto kRateUnits = std::to_array<RateUnit>({{"pps", 1, false},
                                                     {"kpps", 1000, false},
                                                     {"mpps", 1'000'000, false},
                                                     {"gbit", 1'000'000'000, true},
                                                     {"mbit", 1'000'000, true},
                                                     {"kbit", 1000, true},
                                                     {"bit", 1, true}});

}  // namespace

StatusOr<Limit> ParseRate(std::string_view word) {
  const std::string lower = Lower(word);
  double number = 0;
  const char* const end = lower.data() + lower.size();
  const auto read = std::from_chars(lower.data(), end, number, std::chars_format::fixed);
  const auto* const unit =
      std::ranges::find(kRateUnits, std::string_view(read.ptr, end), &RateUnit::name);
  if (read.ec != std::errc() || unit == kRateUnits.end()) {
    return Invalid("{} is not a rate; write 1000pps, or in kbit, mbit or gbit, such as 10mbit",
                   Quote(word));
  }
  const double rate = number * static_cast<double>(unit->factor);
  const bool fits = unit->in_bits
                        ? rate >= 1000 && rate <= 1e12
                        : rate >= 1 && rate <= 1e9 && std::abs(rate - std::round(rate)) < 1e-6;
  if (!fits) {
    return Invalid(
        "the rate {} must be {}", Quote(word),
        unit->in_bits ? "from 1kbit to 1000gbit" : "a whole number from 1pps to 1000mpps");
  }
  return Limit{static_cast<uint64_t>(std::llround(rate)), unit->in_bits};
}

std::string FormatRate(const Limit& limit) {
  const RateUnit& unit = *std::ranges::find_if(kRateUnits, [&](const RateUnit& one) {
    return one.in_bits == limit.in_bits && limit.rate % one.factor == 0;
  });
  return fmt::format("{}{}", limit.rate / unit.factor, unit.name);
}

StatusOr<Limit> ParseLimit(Words& words) {
  ASSIGN_OR_RETURN(const std::string_view rate,
                   words.Expect("the rate, such as 1000pps or 10mbit,"));
  ASSIGN_OR_RETURN(Limit limit, ParseRate(rate));
  while (true) {
    const std::string word = Lower(words.Peek());
    if (word == "per-source" && !limit.per_source) {
      words.Next();
      limit.per_source = true;
    } else if (word == "burst" && !limit.burst) {
      words.Next();
      ASSIGN_OR_RETURN(const std::string_view burst, words.Expect("the size of the burst"));
      ASSIGN_OR_RETURN(limit.burst, ParseNumber(burst, "the burst", 1, UINT32_MAX));
    } else {
      return limit;
    }
  }
}

std::string ToString(const Limit& limit) {
  return fmt::format("limit {}{}{}", FormatRate(limit),
                     limit.burst ? fmt::format(" burst {}", *limit.burst) : "",
                     limit.per_source ? " per-source" : "");
}

}  // namespace roost
