#include "lib/base/text.h"

#include <absl/strings/ascii.h>

#include <algorithm>
#include <array>
#include <bit>
#include <charconv>
#include <vector>

namespace roost {
namespace {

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

// Controls, and what is invisible, breaks a line or turns the text round.
bool IsShown(uint32_t c) {
  constexpr std::array<std::pair<uint32_t, uint32_t>, 9> kHidden = {{{0, 0x1f},
                                                                     {0x7f, 0xa0},
                                                                     {0xad, 0xad},
                                                                     {0x61c, 0x61c},
                                                                     {0x2000, 0x200f},
                                                                     {0x2028, 0x202f},
                                                                     {0x205f, 0x206f},
                                                                     {0xfeff, 0xfeff},
                                                                     {0xe0000, 0xe0fff}}};
  return std::ranges::none_of(kHidden,
                              [&](auto range) { return c >= range.first && c <= range.second; });
}

// What other programs say for Roost's words.
std::string_view Synonym(std::string_view word) {
  constexpr std::array<std::pair<std::string_view, std::string_view>, 14> kSynonyms = {
      {{"deny", "drop"},
       {"block", "drop"},
       {"discard", "drop"},
       {"allow", "accept"},
       {"permit", "accept"},
       {"pass", "accept"},
       {"src", "from"},
       {"source", "from"},
       {"saddr", "from"},
       {"dst", "to"},
       {"destination", "to"},
       {"daddr", "to"},
       {"gw", "via"},
       {"gateway", "via"}}};
  const auto* const found =
      std::ranges::find(kSynonyms, word, [](auto pair) { return pair.first; });
  return found != kSynonyms.end() ? found->second : word;
}

}  // namespace

std::optional<uint32_t> TakeUtf8(std::string_view& text) {
  constexpr std::array<uint32_t, 5> kLeast = {0, 0, 0x80, 0x800, 0x10000};
  const auto lead = static_cast<uint8_t>(text[0]);
  const size_t size = std::max(1, std::countl_one(lead));
  if ((lead >= 0x80 && size == 1) || size > 4 || size > text.size()) return std::nullopt;
  uint32_t c = size == 1 ? lead : lead & (0x7f >> size);
  for (const char byte : text.substr(1, size - 1)) {
    if ((byte & 0xc0) != 0x80) return std::nullopt;
    c = c << 6 | (byte & 0x3f);
  }
  if (c < kLeast[size] || (c >= 0xd800 && c <= 0xdfff) || c > 0x10ffff) return std::nullopt;
  text.remove_prefix(size);
  return c;
}

bool IsUtf8(std::string_view text) {
  while (!text.empty()) {
    if (!TakeUtf8(text)) return false;
  }
  return true;
}

std::string Escape(std::string_view text) {
  std::string escaped;
  while (!text.empty()) {
    std::string_view rest = text;
    const std::optional<uint32_t> c = TakeUtf8(rest);
    const std::string_view bytes = text.substr(0, c ? text.size() - rest.size() : 1);
    text.remove_prefix(bytes.size());
    if (c && IsShown(*c)) {
      escaped += bytes;
      continue;
    }
    for (const char byte : bytes) escaped += fmt::format("\\x{:02x}", static_cast<uint8_t>(byte));
  }
  return escaped;
}

std::string Quote(std::string_view text) {
  constexpr size_t kLongest = 80;
  size_t size = std::min(text.size(), kLongest);
  while (size < text.size() && size < kLongest + 3 && (text[size] & 0xc0) == 0x80) ++size;
  return fmt::format("'{}{}'{}", Escape(text.substr(0, size)), size < text.size() ? "..." : "",
                     IsUtf8(text) ? "" : " (not UTF-8)");
}

std::string_view Trim(std::string_view text) {
  return FromAbsl(absl::StripAsciiWhitespace(ToAbsl(text)));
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

namespace {
constexpr std::array<std::pair<char, int64_t>, 4> kTimeUnits = {
    {{'d', 86'400}, {'h', 3600}, {'m', 60}, {'s', 1}}};
}  // namespace

StatusOr<int64_t> ParseDuration(std::string_view text) {
  constexpr int64_t kLongest = int64_t{365'000} * 86'400;
  if (text == "-1") return 0;
  std::string_view rest = text;
  int64_t seconds = 0;
  const bool is_bare = rest.find_first_not_of("0123456789") == std::string_view::npos;
  for (const auto& [letter, unit] : kTimeUnits) {
    const size_t end = is_bare && unit == 1 ? rest.size() : rest.find(letter);
    if (end == std::string_view::npos) continue;
    const StatusOr<uint64_t> count = ParseNumber(rest.substr(0, end), "", 0, kLongest / unit);
    if (!count.ok()) break;
    seconds += static_cast<int64_t>(*count) * unit;
    rest.remove_prefix(std::min(end + 1, rest.size()));
  }
  if (rest.empty() && !text.empty()) return seconds;
  return Invalid("{} is not a duration of up to 365000d; write 90, 10m, 1h30m or 7d, or 0 for ever",
                 Quote(text));
}

std::string FormatDuration(int64_t seconds) {
  std::string text;
  for (const auto& [letter, unit] : kTimeUnits) {
    if (seconds >= unit) text += fmt::format("{}{}", seconds / unit, letter);
    seconds %= unit;
  }
  return text.empty() ? "0s" : text;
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

std::string Hint(std::string_view word, std::span<const std::string_view> known) {
  constexpr size_t kLongestCompared = 32;
  const std::string lower = Lower(word.substr(0, kLongestCompared));
  const std::string_view meant =
      std::ranges::count(known, Synonym(lower)) != 0 ? Synonym(lower) : lower;
  const auto distance = [&](std::string_view other) {
    const bool begins_alike = std::min(meant.size(), other.size()) >= 3 &&
                              (meant.starts_with(other) || other.starts_with(meant));
    return std::min(EditDistance(meant, other), begins_alike ? 1 : SIZE_MAX);
  };
  const std::string_view nearest = *std::ranges::min_element(known, {}, distance);
  if (distance(nearest) <= (meant.size() + 1) / 3)
    return fmt::format("did you mean '{}'?", nearest);
  return fmt::format("expected one of: {}", fmt::join(known, ", "));
}

std::string_view Words::Next() {
  const auto* const begin = std::find_if_not(rest_.begin(), rest_.end(), absl::ascii_isspace);
  const auto* const end = std::find_if(begin, rest_.end(), absl::ascii_isspace);
  rest_ = {end, rest_.end()};
  return std::exchange(word_, {begin, end});
}

std::string_view Words::Rest() {
  const std::string_view all = Trim({word_.begin(), rest_.end()});
  word_ = rest_ = rest_.substr(rest_.size());
  return all;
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
