#include "lib/formats/text/json_records.h"

#include <vector>

namespace roost {

StatusOr<std::optional<Json>> JsonRecords::Next() {
  constexpr size_t kMostTokens = 1000;
  Json record;
  std::vector<Json*> open;
  std::string key;
  for (size_t count = 0; count < kMostTokens; count += open.empty() ? 0 : 1) {
    if (tokens_ == nullptr || next_ == tokens_->tokens.size()) {
      ASSIGN_OR_RETURN(tokens_, reader_.Next());
      next_ = 0;
      if (tokens_->tokens.empty()) return std::nullopt;
    }
    const JsonTokens::Token& token = tokens_->tokens[next_++];
    const std::string_view text = tokens_->TextOf(token);
    if (open.empty()) {
      line_ = token.line;
      if (token.kind == JsonTokens::kObject) open.push_back(&(record = Json::object()));
      if (token.kind == JsonTokens::kString || token.kind == JsonTokens::kLiteral)
        return Invalid("{}:{}: expected a JSON object, not {}", input_.name(), line_, Quote(text));
    } else if (token.kind == JsonTokens::kKey) {
      key = text;
    } else if (token.kind == JsonTokens::kEnd) {
      open.pop_back();
      if (open.empty()) return std::optional(std::move(record));
    } else {
      Json& value = open.back()->is_array() ? open.back()->emplace_back() : (*open.back())[key];
      value = token.kind == JsonTokens::kString    ? Json(text)
              : token.kind == JsonTokens::kLiteral ? Json::parse(text, nullptr, false)
              : token.kind == JsonTokens::kObject  ? Json::object()
                                                   : Json::array();
      if (value.is_structured()) open.push_back(&value);
    }
  }
  return Invalid("{}:{}: the object has too many fields", input_.name(), line_);
}

}  // namespace roost
