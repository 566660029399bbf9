// The library's parser cannot pause, so it has a thread of its own. That runs only while Next
// waits.
#include "lib/formats/text/json_reader.h"

#include <algorithm>
#include <condition_variable>
#include <mutex>
#include <thread>

#include "lib/base/text.h"
#include "lib/formats/json.h"
#include "lib/formats/text/text_decoder.h"

namespace roost {

class JsonReader::Parser {
 public:
  explicit Parser(Input& input) : input_(input), decoder_(input), thread_([this] { Run(); }) {}

  ~Parser() {
    abandoned_ = true;
    if (!ended_) HandOver(true);
  }

  StatusOr<const JsonTokens*> Next() {
    tokens_.Clear();
    if (!ended_) HandOver(true);
    // What came before a fault is given first, so that the file's first fault is the one named.
    if (tokens_.tokens.empty() && !status_.ok()) return status_;
    return &tokens_;
  }

  // NOLINTBEGIN(readability-identifier-naming): the library calls these.
  bool null() { return Add(JsonTokens::kLiteral, "null"); }
  bool boolean(bool value) { return Add(JsonTokens::kLiteral, value ? "true" : "false"); }
  bool number_integer(int64_t value) {
    return Add(JsonTokens::kLiteral, fmt::format_int(value).c_str());
  }
  bool number_unsigned(uint64_t value) {
    return Add(JsonTokens::kLiteral, fmt::format_int(value).c_str());
  }
  bool number_float(double /*value*/, const std::string& text) {
    return Add(JsonTokens::kLiteral, text);
  }
  bool string(const std::string& text) { return Add(JsonTokens::kString, text); }
  bool key(const std::string& text) { return Add(JsonTokens::kKey, text); }
  static bool binary(const Json::binary_t& /*bytes*/) { return false; }
  bool start_object(size_t /*size*/) { return Open(JsonTokens::kObject); }
  bool start_array(size_t /*size*/) { return Open(JsonTokens::kArray); }
  bool end_object() { return --depth_, Add(JsonTokens::kEnd, ""); }
  bool end_array() { return end_object(); }
  bool parse_error(size_t /*position*/, const std::string& /*token*/,
                   const Json::exception& error) {
    if (next_ == end_ && decoder_.ended() &&
        std::string_view(error.what()).find("unexpected end of input") != std::string_view::npos) {
      return Fail("the JSON is cut off; fetch it again");
    }
    const std::string_view cause = error.what();
    const size_t from =
        cause.find(" - ") != std::string_view::npos ? cause.find(" - ") + 3 : cause.find(']') + 2;
    return Fail("this is not JSON: " + Escape(cause.substr(from, 200)));
  }
  // NOLINTEND(readability-identifier-naming)

 private:
  // The characters, as the library takes them. One without a parser is the end.
  struct Cursor {
    // NOLINTBEGIN(readability-identifier-naming)
    using iterator_category = std::input_iterator_tag;
    using value_type = char;
    using difference_type = std::ptrdiff_t;
    using pointer = const char*;
    using reference = char;
    // NOLINTEND(readability-identifier-naming)

    char operator*() const { return *parser->next_; }
    Cursor& operator++() {
      if (*parser->next_++ == '\n') [[unlikely]]
        parser->StartLine();
      return *this;
    }
    bool operator==(const Cursor& /*end*/) const { return !parser->HasMore(); }

    Parser* parser = nullptr;
  };

  bool HasMore() { return next_ != end_ || Refill(); }

  // Indentation is a third of many a file, and the library is slow to pass over it.
  [[gnu::noinline]] void StartLine() {
    ++line_;
    while (next_ != end_ && *next_ == ' ') ++next_;
  }

  [[gnu::noinline]] bool Refill() {
    // The library gathers a token whole, and one written in escapes is six times as long.
    unbroken_ += text_.size();
    if (unbroken_ > 8 * kLongestString) return Fail(TooLong());
    text_.clear();
    while (text_.empty() && !decoder_.ended() && status_.ok()) {
      if (const Status read = decoder_.AppendTo(text_); !read.ok()) Fail(Message(read));
    }
    // The library would take it for the end.
    if (text_.find('\0') != std::string::npos)
      Fail(fmt::format("there is a zero byte; {}", kEncodingAdvice));
    if (!status_.ok()) text_.clear();
    next_ = text_.data();
    end_ = next_ + text_.size();
    return !text_.empty();
  }

  static std::string TooLong() {
    return fmt::format("a string is longer than {} bytes", WithCommas(kLongestString));
  }

  bool Fail(const std::string& cause) {
    status_.Update(Invalid("{}:{}: {}", input_.name(), line_, cause));
    return false;
  }

  bool Open(JsonTokens::Kind kind) {
    return ++depth_ <= kDeepestJson
               ? Add(kind, "")
               : Fail(fmt::format("the JSON nests deeper than {} levels", kDeepestJson));
  }

  bool Add(JsonTokens::Kind kind, std::string_view text) {
    constexpr size_t kStretch = size_t{256} << 10;
    if (text.size() > kLongestString) return Fail(TooLong());
    unbroken_ = 0;
    tokens_.Add(kind, text, line_);
    if (tokens_.bytes() >= kStretch) HandOver(false);
    return !abandoned_;
  }

  // Whether another value follows.
  bool SkipSpace() {
    for (Cursor cursor = {this}; HasMore(); ++cursor) {
      if (*cursor != ' ' && *cursor != '\n' && *cursor != '\t') return true;
      unbroken_ = 0;
    }
    return false;
  }

  bool ParseValue() {
    return Json::sax_parse(Cursor{this}, Cursor{this}, this, Json::input_format_t::json, false);
  }

  void Run() {
    std::unique_lock lock(mutex_);
    changed_.wait(lock, [&] { return parsing_; });
    lock.unlock();
    try {
      while (!abandoned_ && SkipSpace() && ParseValue()) {
      }
    } catch (const std::bad_alloc&) {
      status_ = Exhausted("there is not enough memory for that");
    }
    lock.lock();
    ended_ = true;
    parsing_ = false;
    changed_.notify_one();
  }

  // Lets the other thread run, and returns when it has handed back.
  void HandOver(bool to_parser) {
    std::unique_lock lock(mutex_);
    parsing_ = to_parser;
    changed_.notify_one();
    changed_.wait(lock, [&] { return parsing_ != to_parser; });
  }

  Input& input_;
  TextDecoder decoder_;
  std::string text_;
  const char* next_ = nullptr;
  const char* end_ = nullptr;
  size_t unbroken_ = 0;  // Bytes that were taken whole since the last token.
  uint64_t line_ = 1;
  int depth_ = 0;
  JsonTokens tokens_;
  Status status_;
  bool abandoned_ = false;
  bool ended_ = false;

  std::mutex mutex_;
  std::condition_variable changed_;
  bool parsing_ = false;
  std::jthread thread_;
};

bool LooksLikeJson(std::string_view start) {
  // Whatever the encoding, the ASCII is left.
  std::string signs;
  for (const char c : start) {
    if (c > ' ' && signs.size() < 2) signs += c;
  }
  // A title may be in brackets too.
  return signs.starts_with('{') ||
         (signs.starts_with('[') && (signs.size() == 1 || std::string_view("{[\"]").find(
                                                              signs[1]) != std::string_view::npos));
}

JsonReader::JsonReader(Input& input) : parser_(std::make_unique<Parser>(input)) {}
JsonReader::~JsonReader() = default;

StatusOr<const JsonTokens*> JsonReader::Next() { return parser_->Next(); }

}  // namespace roost
