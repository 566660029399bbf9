// The lines of a text file, however it was saved.
//
// It reads UTF-8, UTF-16 and UTF-32, with or without a byte-order mark, and takes bytes that are
// not UTF-8 for Windows-1252. Any line end serves. Unicode's spaces, dashes and quotation marks
// come out as their ASCII kin, and invisible characters not at all.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "lib/base/status.h"
#include "lib/formats/text/input.h"

namespace roost {

// Whether a file that starts so is text.
bool LooksLikeText(std::string_view start);

// The line up to a comment, which starts with #, ; or //.
std::string_view WithoutComment(std::string_view line);

class LineReader {
 public:
  static constexpr size_t kLongestLine = size_t{1} << 16;

  explicit LineReader(Input& input) : input_(input) {}

  // Gives nothing at the end. The line is valid until the next call.
  StatusOr<std::optional<std::string_view>> Next();

  // The next line that holds more than a comment, without that and without outer spaces.
  StatusOr<std::optional<std::string_view>> NextContent();

  uint64_t number() const { return number_; }

  // Puts the file's name and a line's number before an error.
  Status At(uint64_t number, const Status& status) const;
  Status Here(const Status& status) const { return At(number_, status); }

 private:
  Status Decode();

  Input& input_;
  int unit_size_ = 0;  // Zero until the start has been seen.
  bool big_endian_ = false;
  bool after_carriage_return_ = false;
  bool ended_ = false;
  std::string text_;
  size_t begin_ = 0;
  uint64_t number_ = 0;
};

}  // namespace roost
