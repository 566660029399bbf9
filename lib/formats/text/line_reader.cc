#include "lib/formats/text/line_reader.h"

#include <algorithm>

#include "lib/base/text.h"

namespace roost {
namespace {

using namespace std::string_view_literals;

struct Encoding {
  int unit_size;
  bool big_endian;
};

uint32_t UnitAt(std::string_view bytes, Encoding encoding) {
  uint32_t unit = 0;
  for (int i = 0; i < encoding.unit_size; ++i) {
    unit = unit << 8 |
           static_cast<uint8_t>(bytes[encoding.big_endian ? i : encoding.unit_size - 1 - i]);
  }
  return unit;
}

// A wide encoding shows by its mark, or by nearly all of its first units being ASCII.
Encoding Detect(std::string_view start) {
  for (const Encoding encoding : {Encoding{4, false}, {4, true}, {2, false}, {2, true}}) {
    const size_t units = std::min<size_t>(start.size() / encoding.unit_size, 64);
    if (units == 0) continue;
    if (UnitAt(start, encoding) == 0xfeff) return encoding;
    size_t ascii = 0;
    for (size_t i = 0; i < units; ++i) {
      const uint32_t unit = UnitAt(start.substr(i * encoding.unit_size), encoding);
      ascii += (unit >= ' ' && unit < 0x7f) || unit == '\n' || unit == '\r' || unit == '\t';
    }
    if (ascii * 4 >= units * 3) return encoding;
  }
  return {1, false};
}

// Takes one character that is not ASCII off the front of `bytes`.
uint32_t TakeUtf8OrWindows(std::string_view& bytes) {
  const auto lead = static_cast<uint8_t>(bytes[0]);
  const size_t size = std::countl_one(lead);
  uint32_t character = lead & (0x7f >> size);
  bool valid = size >= 2 && size <= 4 && size <= bytes.size();
  for (size_t i = 1; valid && i < size; ++i) {
    valid = (bytes[i] & 0xc0) == 0x80;
    character = character << 6 | (bytes[i] & 0x3f);
  }
  valid = valid && character >= 0x80;
  bytes.remove_prefix(valid ? size : 1);
  if (valid) return character;
  if (lead == 0x96 || lead == 0x97) return 0x2013;
  if (lead == 0x93 || lead == 0x94) return 0x201c;
  return lead == 0x85 ? 0x2026 : lead;
}

void AppendFolded(uint32_t c, std::string& text) {
  if (c == 0xfeff || c == 0xad || c == 0x2060 || (c >= 0x200b && c <= 0x200f) ||
      (c >= 0x202a && c <= 0x202e)) {
    return;
  }
  if (c == 0xa0 || c == 0x1680 || (c >= 0x2000 && c <= 0x200a) || c == 0x202f || c == 0x205f ||
      c == 0x3000) {
    text += ' ';
  } else if (c == 0x85 || c == 0x2028 || c == 0x2029) {
    text += '\n';
  } else if ((c >= 0x2010 && c <= 0x2015) || c == 0x2212) {
    text += '-';
  } else if (c >= 0x201c && c <= 0x201e) {
    text += '"';
  } else {
    text += '?';  // Only comments and titles may hold the rest.
  }
}

}  // namespace

bool LooksLikeText(std::string_view start) {
  return Detect(start).unit_size > 1 || start.substr(0, 12).find('\0') == std::string_view::npos;
}

std::string_view WithoutComment(std::string_view line) {
  for (size_t i = 0; i < line.size(); ++i) {
    if (line[i] == '#' || line[i] == ';' || line.substr(i).starts_with("//"sv)) {
      return line.substr(0, i);
    }
  }
  return line;
}

Status LineReader::Decode() {
  constexpr size_t kLongestCharacter = 4;
  constexpr size_t kSample = 256;
  ASSIGN_OR_RETURN(const std::string_view all, input_.Peek(kSample));
  if (unit_size_ == 0) {
    const Encoding detected = Detect(all);
    unit_size_ = detected.unit_size;
    big_endian_ = detected.big_endian;
  }
  ended_ = all.size() < kSample;
  std::string_view bytes = all;
  while (bytes.size() >= (ended_ ? 1 : kLongestCharacter)) {
    if (bytes.size() < static_cast<size_t>(unit_size_)) {
      return Invalid("the file is cut off within a character; fetch it again");
    }
    uint32_t c = static_cast<uint8_t>(bytes[0]);
    if (unit_size_ > 1) c = UnitAt(bytes, {unit_size_, big_endian_});
    if (unit_size_ == 1 && c >= 0x80) {
      c = TakeUtf8OrWindows(bytes);
    } else {
      bytes.remove_prefix(unit_size_);
    }

    constexpr uint32_t kDosEndOfFile = 0x1a;
    if (std::exchange(after_carriage_return_, c == '\r') && c == '\n') continue;
    if (c >= 0x80) {
      AppendFolded(c, text_);
    } else if (c != kDosEndOfFile) {
      text_ += c == '\r' ? '\n' : static_cast<char>(c);
    }
  }
  input_.Skip(all.size() - bytes.size());
  return OkStatus();
}

StatusOr<std::optional<std::string_view>> LineReader::Next() {
  size_t end = text_.find('\n', begin_);
  while (end == std::string::npos && !ended_ && text_.size() - begin_ <= kLongestLine) {
    text_.erase(0, std::exchange(begin_, 0));
    RETURN_IF_ERROR(At(number_ + 1, Decode()));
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
