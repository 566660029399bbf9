#include "lib/formats/text/line_reader.h"

#include <utility>

#include "lib/base/text.h"

namespace roost {

using namespace std::string_view_literals;

std::string_view WithoutComment(std::string_view line) {
  for (size_t i = 0; i < line.size(); ++i) {
    if (line[i] == '#' || line[i] == ';' || line.substr(i).starts_with("//"sv)) {
      return line.substr(0, i);
    }
  }
  return line;
}

StatusOr<std::optional<std::string_view>> LineReader::Next() {
  size_t end = text_.find('\n', begin_);
  while (end == std::string::npos && !decoder_.ended() && text_.size() - begin_ <= kLongestLine) {
    text_.erase(0, std::exchange(begin_, 0));
    RETURN_IF_ERROR(At(number_ + 1, decoder_.AppendTo(text_)));
    end = text_.find('\n');
  }
  if (begin_ >= text_.size()) return std::nullopt;
  ++number_;
  const std::string_view line = std::string_view(text_).substr(begin_, end - begin_);
  begin_ += line.size() + 1;
  if (line.size() > kLongestLine) {
    return Here(Exhausted("the line is longer than {} bytes", WithCommas(kLongestLine)));
  }
  if (line.find('\0') != std::string_view::npos) {
    return Here(Invalid("the line holds a zero byte, so this is not a text file"));
  }
  return line;
}

StatusOr<std::optional<std::string_view>> LineReader::NextContent() {
  while (true) {
    ASSIGN_OR_RETURN(const std::optional<std::string_view> line, Next());
    if (!line) return line;
    if (const std::string_view content = Trim(WithoutComment(*line)); !content.empty()) {
      return content;
    }
  }
}

Status LineReader::At(uint64_t number, const Status& status) const {
  return status.ok() ? status : Invalid("{}:{}: {}", input_.name(), number, Message(status));
}

}  // namespace roost
