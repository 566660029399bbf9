#include "lib/formats/routes/json_routes.h"

#include <absl/container/flat_hash_map.h>

#include <algorithm>

#include "lib/base/text.h"
#include "lib/formats/routes/json_entries.h"
#include "lib/formats/routes/json_forms.h"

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

class JsonRouteReader : public RouteReader {
 public:
  JsonRouteReader(Input& input, const std::optional<ColumnChoice>& column)
      : input_(input), reader_(input), entries_(column) {}

  StatusOr<bool> Read(std::vector<RouteRecord>& records) override {
    records.clear();
    records_ = &records;
    while (records.empty() && !ended_) {
      ASSIGN_OR_RETURN(const JsonTokens* const some, reader_.Next());
      for (const Token& token : some->tokens) RETURN_IF_ERROR(Take(token, some->TextOf(token)));
      ended_ = some->tokens.empty();
      if (ended_) RETURN_IF_ERROR(AtEntry(entries_.Finish(routes() + skipped() == 0)));
    }
    Count(records.size());
    return !records.empty();
  }

  std::string format() const override { return std::string(format_); }

 private:
  Status AtLine(uint64_t line, const Status& status) const {
    return status.ok() ? status : Invalid("{}:{}: {}", input_.name(), line, Message(status));
  }

  Status AtEntry(const Status& status) const { return AtLine(entries_.line(), status); }

  // An object that may be a route is held until it ends, or has grown too large for one.
  Status Take(const Token& token, std::string_view text) {
    if (held_.tokens.empty() && (token.kind != JsonTokens::kObject || !entries_.IsAtRecord()))
      return AtEntry(entries_.Take(token, text, *records_));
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
    RETURN_IF_ERROR(AtLine(held_.tokens[0].line, taken.status()));
    for (const Token& held : std::span(held_.tokens).first(*taken ? 0 : held_.tokens.size()))
      RETURN_IF_ERROR(AtEntry(entries_.Take(held, held_.TextOf(held), *records_)));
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
  JsonEntries entries_;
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
