// The text of a file in UTF-8, however it was saved.
//
// It reads UTF-8, UTF-16 and UTF-32, with or without a byte-order mark, and takes bytes that are
// not UTF-8 for Windows-1252. Any line end comes out as a line feed.
#pragma once

#include <string>
#include <string_view>

#include "lib/formats/text/input.h"

namespace roost {

// Whether a file that starts so is text.
bool LooksLikeText(std::string_view start);

class TextDecoder {
 public:
  // kFolded gives Unicode's spaces, dashes and quotation marks as their ASCII kin, and invisible
  // characters not at all.
  enum Form : uint8_t { kExact, kFolded };

  TextDecoder(Input& input, Form form) : input_(input), form_(form) {}

  // Appends some more, or at the end perhaps nothing.
  Status AppendTo(std::string& text);
  bool ended() const { return ended_; }

 private:
  uint32_t Take(std::string_view& bytes) const;

  Input& input_;
  Form form_;
  int unit_size_ = 0;  // Zero until the start has been seen.
  bool big_endian_ = false;
  bool after_carriage_return_ = false;
  bool ended_ = false;
};

}  // namespace roost
