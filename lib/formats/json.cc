#include "lib/formats/json.h"

#include <algorithm>
#include <charconv>

#include "lib/base/text.h"
#include "lib/formats/routes/route_syntax.h"
#include "lib/formats/rules/limit_syntax.h"
#include "lib/formats/rules/rule_syntax.h"

namespace roost {
namespace {

bool NestsTooDeep(std::string_view text) {
  int depth = 0;
  bool in_string = false;
  for (size_t i = 0; i < text.size() && depth <= kDeepestJson; ++i) {
    if (text[i] == '"') in_string = !in_string;
    if (text[i] == '\\') ++i;
    if (in_string || i >= text.size()) continue;
    depth += static_cast<int>(text[i] == '[' || text[i] == '{') -
             static_cast<int>(text[i] == ']' || text[i] == '}');
  }
  return depth > kDeepestJson;
}

std::string TakeName(JsonFields& fields, std::string_view field) {
  const std::optional<std::string> name = fields.Text(field);
  if (name) fields.Check(field, CheckName(*name, "the name"));
  return name.value_or("");
}

NextHop TakeHop(JsonFields& fields) {
  return {fields.Parsed("via", ParseAddress), TakeName(fields, "dev"),
          static_cast<uint32_t>(fields.Number("weight", 0, kMostWeight).value_or(1)),
          fields.Flag("onlink")};
}

Action TakeAction(JsonFields& fields) {
  fields.Require({"action"});
  Action action = {fields.Parsed("action", ParseVerdict).value_or(Verdict::kAccept),
                   TakeHop(fields)};
  if ((action.verdict == Verdict::kVia) != action.nexthop.via.has_value()) {
    fields.Check("via", Invalid("a gateway goes with the action \"via\", and only with that"));
  }
  if (action.verdict != Verdict::kVia) action.nexthop = {};
  return action;
}

// `negation` is "not", "unless" or none.
void TakeMatchFields(JsonFields& fields, std::string_view negation,
                     std::vector<StatedMatch>& stated) {
  for (const MatchSyntax& syntax : MatchSyntaxes()) {
    if (syntax.form == MatchSyntax::kFlag && !fields.Flag(syntax.field)) continue;
    const std::optional<std::string> value =
        syntax.form == MatchSyntax::kFlag ? "" : fields.TextOrDigits(syntax.field);
    if (value) stated.push_back({&syntax, !negation.empty(), *value, negation == "unless"});
  }
}

void TakeLimit(JsonFields& fields, Limit& limit) {
  fields.Require({"rate"});
  if (const std::optional<Limit> rate = fields.Parsed("rate", ParseRate)) limit = *rate;
  if (const auto burst = fields.Number("burst", 1, UINT32_MAX)) limit.burst = *burst;
  limit.per_source = fields.Flag("per_source");
}

// "action" is the first word after the matches. After a limit or a gateway, "verdict" has the last.
void TakeRuleAction(JsonFields& fields, Rule& rule) {
  const std::string action = Lower(fields.Text("action").value_or(""));
  for (const char* name : {"rate", "burst", "per_source"}) {
    if (action != "limit" && fields.Find(name) != nullptr)
      fields.Check(name, Invalid("it goes only with the action \"limit\""));
  }
  if (action == "limit") {
    TakeLimit(fields, rule.limit.emplace());
    if (fields.Find("via") != nullptr) rule.action = {Verdict::kVia, TakeHop(fields)};
  } else if (action == "continue" && fields.Find("via") == nullptr) {
    rule.continues = Continues::kStated;
  } else {
    rule.action = TakeAction(fields);
  }

  const std::optional<std::string> verdict = fields.Text("verdict");
  if (action == "limit" || action == "via") {
    rule.continues = Continues::kImplied;
    if (verdict) fields.Check("verdict", SetVerdict(*verdict, rule));
  } else if (verdict) {
    fields.Check("verdict", Invalid("it goes only with the actions \"limit\" and \"via\""));
  }
}

JsonFields FlowFields(const Json& json) {
  return {json,
          {"protocol", "source", "source_port", "destination", "destination_port", "action", "via",
           "dev", "onlink", "iif", "learned", "rule", "line"}};
}

}  // namespace

FlowTuple TakeTuple(JsonFields& fields) {
  fields.Require({"protocol", "source", "destination"});
  const auto port = [&](std::string_view name) {
    return static_cast<uint16_t>(fields.Number(name, 0, UINT16_MAX).value_or(0));
  };
  FlowTuple tuple = {fields.Parsed("protocol", ParseProtocol).value_or(0),
                     Unmapped(fields.Parsed("source", ParseAddress).value_or(IpAddress())),
                     Unmapped(fields.Parsed("destination", ParseAddress).value_or(IpAddress())),
                     port("source_port"), port("destination_port")};
  tuple.protocol =
      ProtocolMeant(fields.TextOrDigits("protocol").value_or(""), tuple.protocol, tuple.is_v6());
  return tuple;
}

StatusOr<Json> ParseJson(std::string_view text) {
  if (NestsTooDeep(text)) return Exhausted("the JSON nests deeper than {} levels", kDeepestJson);
  try {
    return Json::parse(text);
  } catch (const Json::exception& error) {
    const std::string_view cause = error.what();
    return Invalid("this is not JSON: {}", Escape(cause.substr(cause.find(']') + 2, 200)));
  }
}

std::string Dump(const Json& json) {
  return json.dump(-1, ' ', true, Json::error_handler_t::replace);
}

JsonFields::JsonFields(const Json& object, std::span<const std::string_view> known)
    : object_(object) {
  if (!object.is_object()) {
    status_ = Invalid("expected a JSON object, not {}", object.type_name());
    return;
  }
  for (const auto& [name, value] : object.get_ref<const Json::object_t&>()) {
    if (std::ranges::count(known, name) != 0) continue;
    status_ = Invalid("unknown field {}; {}", Quote(name), Hint(name, known));
    return;
  }
}

const Json* JsonFields::Find(std::string_view name) const {
  if (!object_.is_object()) return nullptr;
  for (const auto& [key, value] : object_.get_ref<const Json::object_t&>()) {
    if (key == name && !value.is_null()) return &value;
  }
  return nullptr;
}

void JsonFields::Require(std::initializer_list<std::string_view> names) {
  for (const std::string_view name : names) {
    if (Find(name) == nullptr) status_.Update(Invalid("the field '{}' is missing", name));
  }
}

std::optional<std::string> JsonFields::Text(std::string_view name) {
  const Json* const field = Find(name);
  if (field != nullptr && field->is_string()) return field->get<std::string>();
  if (field != nullptr) Check(name, Invalid("expected a string, not {}", field->type_name()));
  return std::nullopt;
}

std::optional<std::string> JsonFields::TextOrDigits(std::string_view name) {
  const Json* const field = Find(name);
  return field != nullptr && field->is_number() ? field->dump() : Text(name);
}

std::optional<uint64_t> JsonFields::Number(std::string_view name, uint64_t min, uint64_t max) {
  const Json* const field = Find(name);
  if (field == nullptr) return std::nullopt;
  if (field->is_number_unsigned() && field->get<uint64_t>() >= min &&
      field->get<uint64_t>() <= max) {
    return field->get<uint64_t>();
  }
  Check(name, Invalid("expected a whole number from {} to {}", min, max));
  return std::nullopt;
}

bool JsonFields::Flag(std::string_view name) {
  const Json* const field = Find(name);
  if (field != nullptr && !field->is_boolean()) Check(name, Invalid("expected true or false"));
  return field != nullptr && *field == true;
}

Json ToJson(const NextHop& hop) {
  Json json = {{"via", nullptr}, {"dev", nullptr}, {"weight", hop.weight}};
  if (hop.via) json["via"] = ToString(*hop.via);
  if (!hop.dev.empty()) json["dev"] = hop.dev;
  if (hop.onlink) json["onlink"] = true;
  return json;
}

Json ToJson(const Target& target) {
  Json json = {{"type", ToString(target.type)}, {"nexthops", Json::array()}};
  for (const NextHop& hop : target.nexthops) json["nexthops"].push_back(ToJson(hop));
  if (target.mtu != 0) json["mtu"] = target.mtu;
  if (target.balance != Balance::kHash) json["balance"] = ToString(target.balance);
  return json;
}

Json ToJson(const RouteAttributes& attributes) {
  Json json = ToJson(attributes.target);
  json["metric"] = attributes.metric;
  if (!attributes.tag.empty()) json["tag"] = attributes.tag;
  return json;
}

Json ToJson(const Route& route) {
  Json json = {{"prefix", ToString(route.prefix)}};
  json.update(ToJson(static_cast<const RouteAttributes&>(route)));
  return json;
}

Json ToJson(const Action& action) {
  Json json = {{"action", ToString(action.verdict)}};
  if (action.verdict != Verdict::kVia) return json;
  json.update(ToJson(action.nexthop));
  json.erase("weight");
  return json;
}

Json ToJson(const FlowTuple& tuple) {
  Json json;
  json["protocol"] = FormatProtocol(tuple.protocol, tuple.is_v6());
  json["source"] = ToString(tuple.source);
  json["source_port"] = tuple.source_port;
  json["destination"] = ToString(tuple.destination);
  json["destination_port"] = tuple.destination_port;
  return json;
}

Json ToJson(const Flow& flow) {
  Json json = ToJson(flow.tuple);
  json.update(ToJson(flow.action));
  return json;
}

Json ToJson(const IpPrefix& entry) { return Json::object({{"prefix", ToString(entry)}}); }

Json ToJson(const Rule& rule) {
  Json json;
  json["priority"] = rule.priority;
  for (const Clause& clause : rule.AllClauses()) {
    const MatchSyntax& syntax = SyntaxOf(clause.field);
    const std::string value = syntax.print(clause, rule);
    const bool is_number =
        syntax.form == MatchSyntax::kNumber && value.find_first_of(",-") == std::string::npos;
    (clause.negated ? json[std::string(NegationOf(clause))] : json)[std::string(syntax.field)] =
        syntax.form == MatchSyntax::kFlag ? Json(true)
        : is_number                       ? Json(std::stoull(value))
                                          : Json(value);
  }
  json.update(ToJson(rule.action));
  if (rule.limit) {
    json["action"] = "limit";
    json["rate"] = FormatRate(*rule.limit);
    if (rule.limit->burst) json["burst"] = *rule.limit->burst;
    if (rule.limit->per_source) json["per_source"] = true;
  }
  if (!rule.limit && rule.action.verdict != Verdict::kVia) {
    json["action"] = VerdictOf(rule);
  } else if (rule.continues != Continues::kImplied) {
    json["verdict"] = VerdictOf(rule);
  }
  if (rule.notrack) json["notrack"] = true;
  if (rule.log) json["log"] = true;
  if (!rule.comment.empty()) json["comment"] = rule.comment;
  return json;
}

StatusOr<RouteAttributes> AttributesFromJson(const Json& json) {
  JsonFields fields(json, {"prefix", "type", "nexthops", "mtu", "balance", "metric", "tag",
                           "active", "linkdown", "line", "update", "change"});
  RouteAttributes attributes;
  attributes.target.type = fields.Parsed("type", ParseRouteType).value_or(RouteType::kUnicast);
  attributes.target.mtu = fields.Number("mtu", kLeastRouteMtu, UINT16_MAX).value_or(0);
  attributes.target.balance = fields.Parsed("balance", ParseBalance).value_or(Balance::kHash);
  attributes.metric = fields.Number("metric", 0, UINT32_MAX).value_or(0);
  attributes.tag = TakeName(fields, "tag");
  if (const Json* const hops = fields.Find("nexthops")) {
    if (!hops->is_array()) return Invalid("nexthops: expected an array");
    for (const Json& hop : *hops) {
      JsonFields hop_fields(hop, {"via", "dev", "weight", "onlink", "flows"});
      attributes.target.nexthops.push_back(TakeHop(hop_fields));
      fields.Check("nexthops", hop_fields.status());
    }
  }
  RETURN_IF_ERROR(fields.status());
  return attributes;
}

StatusOr<Route> RouteFromJson(const Json& json) {
  ASSIGN_OR_RETURN(RouteAttributes attributes, AttributesFromJson(json));
  if (!json.contains("prefix") || !json["prefix"].is_string())
    return Invalid("the field 'prefix' must be a string");
  ASSIGN_OR_RETURN(const IpPrefix prefix, ParsePrefix(json["prefix"].get<std::string>()));
  return Route{std::move(attributes), prefix};
}

StatusOr<FlowTuple> TupleFromJson(const Json& json) {
  JsonFields fields = FlowFields(json);
  const FlowTuple tuple = TakeTuple(fields);
  RETURN_IF_ERROR(fields.status());
  if (tuple.source.is_v6() != tuple.destination.is_v6()) return CheckTuple(tuple);
  return tuple;
}

StatusOr<Flow> FlowFromJson(const Json& json) {
  JsonFields fields = FlowFields(json);
  Flow flow = {TakeTuple(fields), TakeAction(fields)};
  RETURN_IF_ERROR(fields.status());
  RETURN_IF_ERROR(CheckTuple(flow.tuple));
  return flow;
}

StatusOr<Rule> RuleFromJson(const Json& json, Wording wording) {
  static const auto kFields = [] {
    std::vector<std::string_view> names;
    for (const MatchSyntax& syntax : MatchSyntaxes()) names.push_back(syntax.field);
    names.insert(names.end(),
                 {"priority", "not", "unless", "action", "verdict", "via", "dev", "onlink"});
    names.insert(names.end(), {"rate", "burst", "per_source", "notrack", "log", "comment"});
    names.insert(names.end(), {"packets", "bytes", "passed_packets", "passed_bytes"});
    names.insert(names.end(), {"dropped_packets", "dropped_bytes", "active", "gone_ports"});
    names.insert(names.end(), {"drops", "line", "change"});
    return names;
  }();
  JsonFields fields(json, kFields);
  fields.Require({"priority"});
  Rule rule = {static_cast<uint32_t>(fields.Number("priority", 0, UINT32_MAX).value_or(0))};
  std::vector<StatedMatch> stated;
  TakeMatchFields(fields, "", stated);
  for (const char* negation : {"not", "unless"}) {
    const Json* const negated = fields.Find(negation);
    if (negated == nullptr) continue;
    JsonFields inner(*negated, std::span(kFields).first(MatchSyntaxes().size()));
    TakeMatchFields(inner, negation, stated);
    fields.Check(negation, inner.status());
  }
  TakeRuleAction(fields, rule);
  rule.notrack = fields.Flag("notrack");
  rule.log = fields.Flag("log");
  rule.comment = fields.Text("comment").value_or("");
  fields.Check("comment", CheckComment(rule.comment));
  RETURN_IF_ERROR(fields.status());
  RETURN_IF_ERROR(AddMatches(std::move(stated), true, wording, rule));
  return rule;
}

std::optional<RouteLine> RouteLine::Split(std::string_view text) {
  constexpr std::string_view kStart = R"({"prefix":")";
  constexpr std::string_view kLine = R"("line":)";
  if (!text.starts_with(kStart)) return std::nullopt;
  text.remove_prefix(kStart.size());
  const size_t end = text.find("\",");
  RouteLine split = {text.substr(0, end)};
  if (end == std::string_view::npos || split.prefix.find('\\') != std::string_view::npos)
    return std::nullopt;
  split.rest = text.substr(end + 2);
  if (split.rest.starts_with(kLine)) {
    const auto [after, error] =
        std::from_chars(split.rest.data() + kLine.size(), split.rest.end(), split.line);
    if (error != std::errc() || after == split.rest.end() || *after != ',') return std::nullopt;
    split.rest = {after + 1, split.rest.end()};
  }
  if (!split.rest.starts_with('"')) return std::nullopt;
  return split;
}

void RouteLine::AppendTo(std::string& out) const {
  out.append(R"({"prefix":")").append(prefix).append("\",");
  if (line != 0) out.append(R"("line":)").append(fmt::format_int(line).c_str()).append(",");
  out.append(rest).append("\n");
}

}  // namespace roost
