// The text of a file, with a line feed for any line end.
//
// UTF-16 and UTF-32 are known by their byte-order marks, and come out as UTF-8. Any other file is
// taken for UTF-8 and is not checked here, so a byte that no parser reads, as in a comment, does no
// harm.
#pragma once

#include <memory>
#include <string>
#include <string_view>

#include "lib/formats/text/input.h"

namespace roost {

// Ends a message about a zero byte, which most often comes from UTF-16 with no mark.
inline constexpr std::string_view kEncodingAdvice =
    "text must be UTF-8, or UTF-16 or UTF-32 with a byte-order mark";

// Whether a file that starts so is text.
bool LooksLikeText(std::string_view start);

class TextDecoder {
 public:
  explicit TextDecoder(Input& input) : input_(input) {}

  // Appends some more, or at the end perhaps nothing. All that comes before a fault is given before
  // the fault is, so the caller knows its line.
  Status AppendTo(std::string& text);
  bool ended() const { return ended_; }

 private:
  Status Start(std::string_view bytes);

  // Takes whole characters off the front of `bytes`.
  StatusOr<std::string_view> Convert(std::string_view& bytes);

  Input& input_;
  const char* encoding_ = nullptr;   // That the mark names.
  std::shared_ptr<void> converter_;  // An iconv_t. Copies share it, as they do the input.
  std::string converted_;
  bool started_ = false;
  bool after_carriage_return_ = false;
  bool ended_ = false;
};

}  // namespace roost
