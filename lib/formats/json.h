// The JSON of the management API, which the daemon and roostctl both read and write.
#pragma once

#include <initializer_list>
#include <nlohmann/json.hpp>
#include <optional>
#include <span>
#include <string>
#include <string_view>

#include "lib/base/status.h"
#include "lib/classify/rule.h"
#include "lib/formats/rules/match_syntax.h"

namespace roost {

using Json = nlohmann::ordered_json;

inline constexpr int kDeepestJson = 16;

StatusOr<Json> ParseJson(std::string_view text);

// On one line, in ASCII.
std::string Dump(const Json& json);

// Reads the fields of an object. It keeps the first error, so that its user can read on and check
// once. A field that is null counts as left out.
class JsonFields {
 public:
  // Refuses fields other than `known`.
  JsonFields(const Json& object, std::span<const std::string_view> known);
  JsonFields(const Json& object, std::initializer_list<std::string_view> known)
      : JsonFields(object, std::span(known)) {}

  const Status& status() const { return status_; }
  const Json* Find(std::string_view name) const;
  void Require(std::initializer_list<std::string_view> names);
  void Check(std::string_view name, const Status& status) { status_.Update(At(name, status)); }

  std::optional<std::string> Text(std::string_view name);
  std::optional<std::string> TextOrDigits(std::string_view name);
  std::optional<uint64_t> Number(std::string_view name, uint64_t min, uint64_t max);
  bool Flag(std::string_view name);

  // parse(text) gives a StatusOr. A number is read as its digits.
  template <typename Parse>
  auto Parsed(std::string_view name, const Parse& parse) {
    std::optional<typename decltype(parse(""))::value_type> value;
    const std::optional<std::string> text = TextOrDigits(name);
    if (!text) return value;
    auto parsed = parse(*text);
    Check(name, parsed.status());
    if (parsed.ok()) value = *std::move(parsed);
    return value;
  }

 private:
  const Json& object_;
  Status status_;
};

Json ToJson(const NextHop& hop);
Json ToJson(const Target& target);
Json ToJson(const RouteAttributes& attributes);
Json ToJson(const Route& route);
Json ToJson(const Action& action);
Json ToJson(const FlowTuple& tuple);
Json ToJson(const Flow& flow);
Json ToJson(const Rule& rule);
Json ToJson(const IpPrefix& entry);  // Of a set.

FlowTuple TakeTuple(JsonFields& fields);

// These pass over the fields that only answers have, so that what is listed can be sent back.
StatusOr<RouteAttributes> AttributesFromJson(const Json& json);
StatusOr<Route> RouteFromJson(const Json& json);
StatusOr<FlowTuple> TupleFromJson(const Json& json);
StatusOr<Flow> FlowFromJson(const Json& json);
StatusOr<Rule> RuleFromJson(const Json& json, Wording wording = Wording::kNew);

// A full table is a million lines that differ in little but the prefix. So lines are written as
// {"prefix":"P","line":N,REST, where REST is a JSON object without its first brace, and a reader of
// such a line need parse each REST only once.
struct RouteLine {
  // Gives nothing for a line of another shape, which is then parsed in full.
  static std::optional<RouteLine> Split(std::string_view text);
  static std::string RestOf(const Json& object) { return Dump(object).substr(1); }

  void AppendTo(std::string& out) const;
  StatusOr<Json> ParseRest() const { return ParseJson(fmt::format("{{{}", rest)); }

  std::string_view prefix;
  uint32_t line = 0;  // Zero is left out.
  std::string_view rest;
};

}  // namespace roost
