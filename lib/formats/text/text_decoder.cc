#include "lib/formats/text/text_decoder.h"

#include <absl/strings/str_replace.h>
#include <iconv.h>

#include <cerrno>
#include <cstring>
#include <utility>

#include "lib/base/text.h"

namespace roost {
namespace {

using namespace std::string_view_literals;

// Null without a mark of UTF-16 or UTF-32.
const char* MarkedEncoding(std::string_view start) {
  if (start.starts_with("\xff\xfe\0\0"sv) || start.starts_with("\0\0\xfe\xff"sv)) return "UTF-32";
  if (start.starts_with("\xff\xfe") || start.starts_with("\xfe\xff")) return "UTF-16";
  return nullptr;
}

}  // namespace

bool LooksLikeText(std::string_view start) {
  return MarkedEncoding(start) != nullptr ||
         start.substr(0, 12).find('\0') == std::string_view::npos;
}

Status TextDecoder::Start(std::string_view bytes) {
  encoding_ = MarkedEncoding(bytes);
  if (encoding_ == nullptr) return OkStatus();
  iconv_t converter = iconv_open("UTF-8", encoding_);
  if (reinterpret_cast<intptr_t>(converter) == -1)
    return Failed("cannot convert from {}: {}", encoding_, std::strerror(errno));
  converter_.reset(converter, iconv_close);
  return OkStatus();
}

StatusOr<std::string_view> TextDecoder::Convert(std::string_view& bytes) {
  converted_.resize(2 * bytes.size());
  char* from = const_cast<char*>(bytes.data());
  char* to = converted_.data();
  size_t left = bytes.size();
  size_t room = converted_.size();
  iconv(converter_.get(), &from, &left, &to, &room);
  if (left == bytes.size()) {
    return errno == EINVAL
               ? Invalid("the {} text is cut off within a character; fetch it again", encoding_)
               : Invalid("the byte-order mark says {}, and this line is not; save the file again",
                         encoding_);
  }
  bytes.remove_prefix(bytes.size() - left);
  return std::string_view(converted_.data(), to);
}

Status TextDecoder::AppendTo(std::string& text) {
  constexpr size_t kLongestCharacter = 4;
  ASSIGN_OR_RETURN(const std::string_view all, input_.Peek(kLongestCharacter));
  if (!std::exchange(started_, true)) RETURN_IF_ERROR(Start(all));
  ended_ = all.empty();
  if (ended_) return OkStatus();
  std::string_view rest = all;
  ASSIGN_OR_RETURN(std::string_view more, converter_ ? Convert(rest) : std::exchange(rest, {}));
  input_.Skip(all.size() - rest.size());
  if (std::exchange(after_carriage_return_, more.ends_with('\r')) && more.starts_with('\n'))
    more.remove_prefix(1);
  // The last is DOS's end of a file.
  text += absl::StrReplaceAll(ToAbsl(more), {{"\r\n", "\n"}, {"\r", "\n"}, {"\x1a", ""}});
  return OkStatus();
}

}  // namespace roost
