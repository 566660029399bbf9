#include "lib/formats/text/text_decoder.h"

#include <algorithm>
#include <utility>

#include "lib/base/text.h"

namespace roost {
namespace {

constexpr uint32_t kByteOrderMark = 0xfeff;
constexpr uint32_t kReplacement = 0xfffd;
constexpr uint32_t kDosEndOfFile = 0x1a;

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
    if (UnitAt(start, encoding) == kByteOrderMark) return encoding;
    size_t ascii = 0;
    for (size_t i = 0; i < units; ++i) {
      const uint32_t unit = UnitAt(start.substr(i * encoding.unit_size), encoding);
      ascii += (unit >= ' ' && unit < 0x7f) || unit == '\n' || unit == '\r' || unit == '\t';
    }
    if (ascii * 4 >= units * 3) return encoding;
  }
  return {1, false};
}

// Beside Latin-1, Windows-1252 has these.
uint32_t FromWindows(uint8_t byte) {
  constexpr std::u16string_view kFrom128 =
      u"€\ufffd‚ƒ„…†‡ˆ‰Š‹Œ\ufffdŽ\ufffd\ufffd‘’“”•–—˜™š›œ\ufffdžŸ";
  return byte < 0xa0 ? kFrom128[byte - 0x80] : byte;
}

// How many of the first bytes stand for themselves.
size_t PlainLength(std::string_view bytes) {
  constexpr size_t kBlock = 16;  // Which the compiler tests at once.
  const auto is_odd = [](char c) -> uint8_t {
    return static_cast<signed char>(c) < ' ' && c != '\n' && c != '\t' ? 1 : 0;
  };
  size_t length = 0;
  for (; length + kBlock <= bytes.size(); length += kBlock) {
    uint8_t odd = 0;
    for (size_t i = 0; i < kBlock; ++i) odd |= is_odd(bytes[length + i]);
    if (odd != 0) break;
  }
  while (length < bytes.size() && is_odd(bytes[length]) == 0) ++length;
  return length;
}

void AppendUtf8(uint32_t c, std::string& text) {
  const int more = c < 0x800 ? 1 : c < 0x10000 ? 2 : 3;
  text += static_cast<char>(0xff80 >> more | c >> 6 * more);
  for (int i = more; i-- > 0;) text += static_cast<char>(0x80 | (c >> 6 * i & 0x3f));
}

void AppendFolded(uint32_t c, std::string& text) {
  if (c == 0xad || c == 0x2060 || (c >= 0x200b && c <= 0x200f) || (c >= 0x202a && c <= 0x202e))
    return;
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
    AppendUtf8(c, text);
  }
}

}  // namespace

bool LooksLikeText(std::string_view start) {
  return Detect(start).unit_size > 1 || start.substr(0, 12).find('\0') == std::string_view::npos;
}

uint32_t TextDecoder::Take(std::string_view& bytes) const {
  const Encoding encoding = {unit_size_, big_endian_};
  if (unit_size_ == 1) {
    if (const std::optional<uint32_t> c = TakeUtf8(bytes)) return *c;
    return FromWindows(std::exchange(bytes, bytes.substr(1))[0]);
  }
  const uint32_t c = UnitAt(std::exchange(bytes, bytes.substr(unit_size_)), encoding);
  const uint32_t second = unit_size_ == 2 && bytes.size() >= 2 ? UnitAt(bytes, encoding) : 0;
  if (c >> 10 != 0xd800 >> 10 || second >> 10 != 0xdc00 >> 10)
    return IsCharacter(c) ? c : kReplacement;
  bytes.remove_prefix(2);
  return 0x10000 + ((c & 0x3ff) << 10 | (second & 0x3ff));
}

Status TextDecoder::AppendTo(std::string& text) {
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
    if (const size_t plain = unit_size_ == 1 && !after_carriage_return_ ? PlainLength(bytes) : 0;
        plain != 0) {
      text += std::exchange(bytes, bytes.substr(plain)).substr(0, plain);
      continue;
    }
    const uint32_t c = Take(bytes);
    if (std::exchange(after_carriage_return_, c == '\r') && c == '\n') continue;
    if (c == kByteOrderMark || c == kDosEndOfFile) continue;
    if (c < 0x80) {
      text += c == '\r' ? '\n' : static_cast<char>(c);
    } else {
      (form_ == kFolded ? AppendFolded : AppendUtf8)(c, text);
    }
  }
  input_.Skip(all.size() - bytes.size());
  return OkStatus();
}

}  // namespace roost
