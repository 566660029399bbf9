// Reads JSON of any size in pieces: one value, or several in a row as JSON Lines are.
#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "lib/formats/text/input.h"

namespace roost {

// Whether text that starts so is JSON.
bool LooksLikeJson(std::string_view start);

// A stretch of a file's tokens.
struct JsonTokens {
  enum Kind : uint8_t { kObject, kArray, kEnd, kKey, kString, kLiteral };

  struct Token {
    Kind kind;
    uint32_t size;
    uint64_t begin;
    uint64_t line;
  };

  void Add(Kind kind, std::string_view its_text, uint64_t line) {
    tokens.push_back({kind, static_cast<uint32_t>(its_text.size()), text.size(), line});
    text += its_text;
  }
  std::string_view TextOf(const Token& token) const { return {&text[token.begin], token.size}; }
  size_t bytes() const { return text.size() + tokens.size(); }
  void Clear() {
    tokens.clear();
    text.clear();
  }

  std::vector<Token> tokens;
  std::string text;
};

class JsonReader {
 public:
  static constexpr size_t kLongestString = size_t{1} << 16;

  explicit JsonReader(Input& input);
  ~JsonReader();

  // The next tokens, valid until the next call; none at the end. An error names its line.
  StatusOr<const JsonTokens*> Next();

 private:
  class Parser;

  std::unique_ptr<Parser> parser_;
};

}  // namespace roost
