#include "lib/formats/text/line_reader.h"

#include <absl/strings/ascii.h>

#include <algorithm>
#include <utility>

#include "lib/base/text.h"

namespace roost {

using namespace std::string_view_literals;

namespace {

std::optional<std::string_view> AsciiKin(uint32_t c) {
  const auto within = [&](uint32_t first, uint32_t last) { return c >= first && c <= last; };
  if (c == 0xad || c == 0x2060 || c == 0xfeff || within(0x200b, 0x200f) || within(0x202a, 0x202e))
    return "";
  if (c == 0xa0 || c == 0x1680 || within(0x2000, 0x200a) || c == 0x202f || c == 0x205f ||
      c == 0x3000)
    return " ";
  if (c == 0x85 || within(0x2028, 0x2029)) return "\n";
  if (within(0x2010, 0x2015) || c == 0x2212) return "-";
  if (within(0x201c, 0x201e)) return "\"";
  return std::nullopt;
}

void FoldTypography(std::string& text) {
  if (std::ranges::all_of(text, [](char c) { return absl::ascii_isascii(c); })) return;
  std::string folded;
  for (std::string_view rest = text; !rest.empty();) {
    const std::string_view before = rest;
    const std::optional<uint32_t> c = TakeUtf8(rest);
    if (!c) rest.remove_prefix(1);
    folded += AsciiKin(c.value_or(0)).value_or(before.substr(0, before.size() - rest.size()));
  }
  text = std::move(folded);
}

}  // namespace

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
  while (end == std::string::npos && !decoder_.ended() && text_.size() - begin_ <= longest_) {
    text_.erase(0, std::exchange(begin_, 0));
    RETURN_IF_ERROR(At(number_ + 1, decoder_.AppendTo(text_)));
    // With the line's start, since a character may have come in two parts.
    FoldTypography(text_);
    end = text_.find('\n');
  }
  if (begin_ >= text_.size()) return std::nullopt;
  ++number_;
  const std::string_view line = std::string_view(text_).substr(begin_, end - begin_);
  begin_ += line.size() + 1;
  if (line.size() > longest_) {
    return Here(Exhausted("the line is longer than {} bytes", WithCommas(longest_)));
  }
  if (line.find('\0') != std::string_view::npos) {
    return Here(Invalid("the line holds a zero byte; {}", kEncodingAdvice));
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
