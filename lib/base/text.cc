#include "lib/base/text.h"

#include <absl/strings/ascii.h>

#include <algorithm>
#include <charconv>
#include <vector>

namespace roost {
namespace {

bool IsSpace(char c) { return c == ' ' || (c >= '\t' && c <= '\r'); }

// Counts a swap of two neighbours as one edit.
size_t EditDistance(std::string_view a, std::string_view b) {
  std::vector<std::vector<size_t>> cost(a.size() + 1, std::vector<size_t>(b.size() + 1));
  for (size_t i = 0; i <= a.size(); ++i) {
    for (size_t j = 0; j <= b.size(); ++j) {
      cost[i][j] = i + j;
      if (i == 0 || j == 0) continue;
      cost[i][j] = std::min({cost[i - 1][j] + 1, cost[i][j - 1] + 1,
                             cost[i - 1][j - 1] + (a[i - 1] == b[j - 1] ? 0 : 1)});
      if (i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1]) {
        cost[i][j] = std::min(cost[i][j], cost[i - 2][j - 2] + 1);
      }
    }
  }
  return cost.back().back();
}

}  // namespace

std::string Escape(std::string_view text) {
  std::string escaped;
  for (const char c : text) {
    escaped += absl::ascii_isprint(c) ? std::string(1, c)
                                      : fmt::format("\\x{:02x}", static_cast<uint8_t>(c));
  }
  return escaped;
}

std::string Quote(std::string_view text) {
  constexpr size_t kLongest = 80;
  return fmt::format("'{}{}'", Escape(text.substr(0, kLongest)),
                     text.size() > kLongest ? "..." : "");
}

std::string_view Trim(std::string_view text) {
  while (!text.empty() && IsSpace(text.front())) text.remove_prefix(1);
  while (!text.empty() && IsSpace(text.back())) text.remove_suffix(1);
  return text;
}

std::string Lower(std::string_view text) {
  std::string lower(text);
  absl::AsciiStrToLower(&lower);
  return lower;
}

std::string WithCommas(uint64_t number) { return fmt::format("{}", fmt::group_digits(number)); }

std::string HumanBytes(uint64_t bytes) {
  auto size = static_cast<double>(bytes);
  if (bytes < 1000) return fmt::format("{} B", bytes);
  for (const char* unit : {"kB", "MB", "GB"}) {
    size /= 1000;
    if (size < 1000) return fmt::format("{:.1f} {}", size, unit);
  }
  return fmt::format("{:.1f} TB", size / 1000);
}

StatusOr<uint64_t> ParseNumber(std::string_view text, std::string_view what, uint64_t min,
                               uint64_t max) {
  uint64_t number = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
  if (error != std::errc() || end != text.end() || number < min || number > max) {
    return Invalid("{} must be a number from {} to {}, not {}", what, min, max, Quote(text));
  }
  return number;
}

Status CheckName(std::string_view name, std::string_view what) {
  constexpr size_t kLongest = 64;
  const auto allowed = [](char c) {
    return absl::ascii_isalnum(c) || c == '_' || c == '-' || c == '.' || c == ':';
  };
  if (name.empty() || name.size() > kLongest || !std::ranges::all_of(name, allowed)) {
    return Invalid("{} {} must be 1 to {} letters, digits or the signs _ - . :", what, Quote(name),
                   kLongest);
  }
  return OkStatus();
}

std::string_view Nearest(std::string_view word, std::span<const std::string_view> candidates) {
  return *std::ranges::min_element(candidates, {}, [&](std::string_view candidate) {
    return EditDistance(word.substr(0, 32), candidate);
  });
}

std::string_view Words::Next() {
  const auto* const begin = std::find_if_not(rest_.begin(), rest_.end(), IsSpace);
  const auto* const end = std::find_if(begin, rest_.end(), IsSpace);
  rest_ = {end, rest_.end()};
  return std::exchange(word_, {begin, end});
}

bool Words::Accept(std::string_view keyword) {
  if (word_ != keyword) return false;
  Next();
  return true;
}

StatusOr<std::string_view> Words::Expect(std::string_view what) {
  if (done()) return Ungrammatical("{} is missing", what);
  return Next();
}

Status Words::ExpectEnd() const {
  return done() ? OkStatus() : Ungrammatical("unexpected word {}", Quote(word_));
}

}  // namespace roost
