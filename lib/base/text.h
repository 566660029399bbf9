// Words, numbers and names as operators type them.
#pragma once

#include <absl/strings/string_view.h>

#include <cstdint>
#include <limits>
#include <optional>
#include <span>
#include <string>
#include <string_view>

#include "lib/base/status.h"

namespace roost {

// Debian builds Abseil with a string_view of its own.
inline absl::string_view ToAbsl(std::string_view text) { return {text.data(), text.size()}; }
inline std::string_view FromAbsl(absl::string_view text) { return {text.data(), text.size()}; }

// Takes a character off the front of text that is not empty. If that is not UTF-8, it takes
// nothing.
std::optional<uint32_t> TakeUtf8(std::string_view& text);

bool IsUtf8(std::string_view text);

// Text from outside, made safe for a terminal, a log or JSON: bytes that are not of a visible
// character in UTF-8 are written as \xNN.
std::string Escape(std::string_view text);

// The same in quotes, and cut if it is long. Text that is not UTF-8 is said to be so, since that is
// then the likely cause of the error that quotes it.
std::string Quote(std::string_view text);

std::string_view Trim(std::string_view text);
std::string Lower(std::string_view text);

// "1,234,567"
std::string WithCommas(uint64_t number);

// "12.3 MB"
std::string HumanBytes(uint64_t bytes);

// Parses a decimal number from `min` to `max`. `what` names it in the error.
StatusOr<uint64_t> ParseNumber(std::string_view text, std::string_view what, uint64_t min,
                               uint64_t max);

template <typename T>
StatusOr<T> ParseNumber(std::string_view text, std::string_view what) {
  ASSIGN_OR_RETURN(const uint64_t number,
                   ParseNumber(text, what, 0, std::numeric_limits<T>::max()));
  return static_cast<T>(number);
}

// Seconds, or with the units s, m, h and d, as in 1h30m. Zero, which -1 gives too, is for ever.
StatusOr<int64_t> ParseDuration(std::string_view text);
std::string FormatDuration(int64_t seconds);

// Names of ports, tags and sets use an alphabet that needs no escaping in any output.
Status CheckName(std::string_view name, std::string_view what);

// For a word that is not known: the one that was likely meant, or failing that all of them.
std::string Hint(std::string_view word, std::span<const std::string_view> known);

// A cursor over the words of a line, which must outlive it.
class Words {
 public:
  explicit Words(std::string_view line) : rest_(line) { Next(); }

  bool done() const { return word_.empty(); }
  std::string_view Peek() const { return word_; }

  // Takes a word, which is empty at the end.
  std::string_view Next();

  // Takes all that is left, as it is written.
  std::string_view Rest();

  // Takes the next word only if it is `keyword`.
  bool Accept(std::string_view keyword);

  // Takes a word, or says that `what` is missing.
  StatusOr<std::string_view> Expect(std::string_view what);

  Status ExpectEnd() const;

 private:
  std::string_view word_;
  std::string_view rest_;
};

}  // namespace roost
