#include "lib/formats/routes/json_routes.h"

#include <absl/container/flat_hash_map.h>
#include <absl/strings/ascii.h>
#include <absl/strings/match.h>

#include <algorithm>

#include "lib/base/text.h"
#include "lib/formats/routes/json_forms.h"
#include "lib/formats/routes/prefix_fields.h"

namespace roost {
namespace {

using Token = JsonTokens::Token;

// Takes one value off the front.
Json BuildJson(const JsonTokens& all, const Token*& next) {
  const Token& token = *next++;
  if (token.kind == JsonTokens::kString) return all.TextOf(token);
  if (token.kind == JsonTokens::kLiteral) return Json::parse(all.TextOf(token), nullptr, false);
  Json json = token.kind == JsonTokens::kObject ? Json::object() : Json::array();
  while (next->kind != JsonTokens::kEnd) {
    Json& place = json.is_object() ? json[std::string(all.TextOf(*next++))] : json.emplace_back();
    place = BuildJson(all, next);
  }
  ++next;
  return json;
}

// Finds the entries of JSON that has no known form.
class JsonStrings {
 public:
  explicit JsonStrings(std::optional<ColumnChoice> column) : column_(std::move(column)) {}

  // Whether an object that starts here may be a route.
  bool IsAtRecord() const {
    return !column_ && (open_.empty() || (open_.size() == 1 && open_[0].is_array));
  }

  Status Take(const Token& token, std::string_view text, std::vector<RouteRecord>& records) {
    if (token.kind == JsonTokens::kEnd) {
      open_.pop_back();
      return OkStatus();
    }
    if (token.kind == JsonTokens::kKey) {
      open_.back().key = text;
      return column_ ? OkStatus() : TakeIfPrefix(text, token.line, records);
    }
    const bool chosen = column_ && IsChosen();
    if (!open_.empty()) ++open_.back().values;
    if (token.kind == JsonTokens::kObject || token.kind == JsonTokens::kArray) {
      open_.push_back({token.kind == JsonTokens::kArray});
      return OkStatus();
    }
    if (!column_) return TakeIfPrefix(text, token.line, records);
    if (!chosen || (token.kind == JsonTokens::kLiteral && text == "null")) return OkStatus();
    text = Trim(text);
    std::span<const std::string_view> block(&text, 1);
    ASSIGN_OR_RETURN(const std::vector<IpPrefix> prefixes, TakeBlock(block));
    for (const IpPrefix& prefix : prefixes)
      records.push_back({{{}, prefix}, RouteRecord::kEntry, token.line});
    return OkStatus();
  }

  // Of a file that has given nothing.
  Status CheckEmpty() const {
    if (column_ && saw_values_ && !found_) {
      return column_->number != 0 ? Invalid("no array has a place {}", column_->number)
                                  : Invalid("no key is named {}", Quote(column_->name));
    }
    return bare_ == 0 ? OkStatus() : Invalid("it holds no prefix with a length; {}", Advice());
  }

  uint64_t bare() const { return bare_; }
  std::string Advice() const {
    return fmt::format("if strings such as {} are whole entries, give --column {}", first_bare_,
                       column_of_bare_);
  }

 private:
  struct Level {
    bool is_array;
    size_t values = 0;
    std::string key;
  };

  const std::string* NearestKey() const {
    for (auto level = open_.rbegin(); level != open_.rend(); ++level) {
      if (!level->is_array) return &level->key;
    }
    return nullptr;
  }

  bool IsChosen() {
    if (open_.empty()) return false;
    saw_values_ = true;
    const std::string* const key = NearestKey();
    const bool chosen =
        column_->number == 0
            ? key != nullptr && absl::EqualsIgnoreCase(*key, column_->name)
            : open_.back().is_array && (open_.back().values + 1 == column_->number ||
                                        (open_.size() == 1 && column_->number == 1));
    found_ |= chosen;
    return chosen;
  }

  Status TakeIfPrefix(std::string_view text, uint64_t line, std::vector<RouteRecord>& records) {
    constexpr size_t kLongestPrefix = 96;
    const auto may_be_in_one = [](char c) {
      return absl::ascii_isxdigit(c) || (c >= '-' && c <= ':');
    };
    text = Trim(text);
    if (text.size() > kLongestPrefix || !std::ranges::all_of(text, may_be_in_one))
      return OkStatus();
    const size_t slash = text.find('/');
    if (slash == std::string_view::npos) {
      if (LooksLikeAddress(text) && ParseAddress(text.substr(0, text.find('-'))).ok() &&
          bare_++ == 0) {
        first_bare_ = text;
        const std::string* const key = NearestKey();
        column_of_bare_ = key != nullptr
                              ? Quote(*key)
                              : std::to_string(open_.size() < 2 ? 1 : open_.back().values);
      }
      return OkStatus();
    }
    const StatusOr<IpPrefix> prefix = ParsePrefix(text);
    if (prefix.ok()) records.push_back({{{}, *prefix}, RouteRecord::kEntry, line});
    const bool is_meant = text.find('-') == std::string_view::npos &&
                          LooksLikeAddress(text.substr(0, slash)) &&
                          IsNumber(text.substr(slash + 1));
    return is_meant ? prefix.status() : OkStatus();
  }

  std::optional<ColumnChoice> column_;
  std::vector<Level> open_;
  bool found_ = false;
  bool saw_values_ = false;
  uint64_t bare_ = 0;
  std::string first_bare_;
  std::string column_of_bare_;
};

class JsonRouteReader : public RouteReader {
 public:
  JsonRouteReader(Input& input, const std::optional<ColumnChoice>& column)
      : input_(input), reader_(input), strings_(column) {}

  StatusOr<bool> Read(std::vector<RouteRecord>& records) override {
    records.clear();
    records_ = &records;
    while (records.empty() && !ended_) {
      ASSIGN_OR_RETURN(const JsonTokens* const some, reader_.Next());
      for (const Token& token : some->tokens) RETURN_IF_ERROR(Take(token, some->TextOf(token)));
      ended_ = some->tokens.empty();
      if (ended_ && routes() + skipped() == 0)
        RETURN_IF_ERROR(At(input_.name(), strings_.CheckEmpty()));
      if (ended_) Skip(strings_.bare());
    }
    Count(records.size());
    return !records.empty();
  }

  std::string format() const override { return std::string(format_); }

  std::string caveat() const override {
    return strings_.bare() == 0 ? ""
                                : "only prefixes with a length were read; " + strings_.Advice();
  }

 private:
  Status AtLine(const Token& token, const Status& status) const {
    return status.ok() ? status : Invalid("{}:{}: {}", input_.name(), token.line, Message(status));
  }

  // An object that may be a route is held until it ends, or has grown too large for one.
  Status Take(const Token& token, std::string_view text) {
    if (held_.tokens.empty() && (token.kind != JsonTokens::kObject || !strings_.IsAtRecord()))
      return AtLine(token, strings_.Take(token, text, *records_));
    if (depth_ == 1 && token.kind == JsonTokens::kString &&
        held_.tokens.back().kind == JsonTokens::kKey &&
        JsonRouteForm::IsPrefixKey(held_.TextOf(held_.tokens.back())) && prefix_at_ == 0) {
      prefix_at_ = held_.tokens.size();
    } else {
      const auto head = static_cast<uint32_t>(text.size() << 3 | token.kind);
      shape_.append(reinterpret_cast<const char*>(&head), sizeof(head)).append(text);
    }
    may_be_route_ |=
        depth_ == 1 && token.kind == JsonTokens::kKey && (text == "dst" || text == "nexthops");
    held_.Add(token.kind, text, token.line);
    depth_ += static_cast<int>(token.kind <= JsonTokens::kArray) -
              static_cast<int>(token.kind == JsonTokens::kEnd);
    if (depth_ != 0 && held_.bytes() <= JsonReader::kLongestString) return OkStatus();

    const StatusOr<bool> taken = depth_ == 0 && may_be_route_ ? TakeRoute() : false;
    RETURN_IF_ERROR(AtLine(held_.tokens[0], taken.status()));
    for (const Token& held : std::span(held_.tokens).first(*taken ? 0 : held_.tokens.size()))
      RETURN_IF_ERROR(AtLine(held, strings_.Take(held, held_.TextOf(held), *records_)));
    held_.Clear();
    shape_.clear();
    prefix_at_ = 0;
    depth_ = 0;
    may_be_route_ = false;
    return OkStatus();
  }

  // Gives false if the object is of no known form.
  StatusOr<bool> TakeRoute() {
    constexpr size_t kMostRemembered = 1024;
    auto known = forms_.find(shape_);
    if (known == forms_.end()) {
      const Token* next = held_.tokens.data();
      ASSIGN_OR_RETURN(std::optional<JsonRouteForm> form,
                       JsonRouteForm::Recognise(BuildJson(held_, next)));
      if (forms_.size() == kMostRemembered) forms_.clear();
      known = forms_.emplace(shape_, std::move(form)).first;
    }
    const std::optional<JsonRouteForm>& form = known->second;
    if (!form) return false;
    format_ = form->name();
    ASSIGN_OR_RETURN(ListedRoute listed, form->With(held_.TextOf(held_.tokens[prefix_at_])));
    if (listed.foreign) Skip();
    if (!listed.foreign)
      records_->push_back({std::move(listed.route), RouteRecord::kEntry, held_.tokens[0].line});
    return true;
  }

  Input& input_;
  JsonReader reader_;
  JsonStrings strings_;
  std::vector<RouteRecord>* records_ = nullptr;
  std::string_view format_ = "JSON";
  bool ended_ = false;

  JsonTokens held_;
  std::string shape_;  // Its tokens but for the prefix.
  size_t prefix_at_ = 0;
  int depth_ = 0;
  bool may_be_route_ = false;
  absl::flat_hash_map<std::string, std::optional<JsonRouteForm>> forms_;
};

}  // namespace

std::unique_ptr<RouteReader> NewJsonRouteReader(Input& input,
                                                const std::optional<ColumnChoice>& column) {
  return std::make_unique<JsonRouteReader>(input, column);
}

}  // namespace roost
