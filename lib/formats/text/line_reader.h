// The lines of a text file. Unicode's spaces, dashes and quotation marks, which come with text that
// was pasted from a document, are given as their ASCII kin, and invisible characters not at all.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "lib/base/status.h"
#include "lib/formats/text/text_decoder.h"

namespace roost {

// The line up to a comment, which starts with #, ; or //.
std::string_view WithoutComment(std::string_view line);

class LineReader {
 public:
  static constexpr size_t kLongestLine = size_t{1} << 16;

  explicit LineReader(Input& input, size_t longest = kLongestLine)
      : input_(input), decoder_(input), longest_(longest) {}

  // Gives nothing at the end. The line is valid until the next call.
  StatusOr<std::optional<std::string_view>> Next();

  // The next line that holds more than a comment, without that and without outer spaces.
  StatusOr<std::optional<std::string_view>> NextContent();

  uint64_t number() const { return number_; }

  // Puts the file's name and a line's number before an error.
  Status At(uint64_t number, const Status& status) const;
  Status Here(const Status& status) const { return At(number_, status); }

 private:
  Input& input_;
  TextDecoder decoder_;
  size_t longest_;
  std::string text_;
  size_t begin_ = 0;
  uint64_t number_ = 0;
};

}  // namespace roost
