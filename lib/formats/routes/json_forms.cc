#include "lib/formats/routes/json_forms.h"

#include <algorithm>

namespace roost {
namespace {

bool IsOfIp(const Json& object) {
  const auto has = [&](const char* key) { return object.contains(key); };
  if (!has("dst") || !object["dst"].is_string() || has("lladdr") || has("state")) return false;
  if (has("type"))
    return object["type"].is_string() && StartsRoute(object["type"].get<std::string>());
  return has("gateway") || has("via") || has("nexthops") || has("dev");
}

// Appends " WORD VALUE" if the object has the key.
Status AppendField(const Json& object, const char* key, std::string_view word, std::string& text) {
  if (!object.is_object() || !object.contains(key)) return OkStatus();
  const std::string value =
      object[key].is_string() ? object[key].get<std::string>() : Dump(object[key]);
  if (value.empty() || Words(value).Peek() != value)
    return Invalid("{}: {} is not one word", key, Quote(value));
  text += fmt::format(" {} {}", word, value);
  return OkStatus();
}

Status AppendPath(const Json& path, std::string& text) {
  if (!path.is_object()) return Invalid("nexthops: expected objects");
  if (path.contains("encap")) text += " encap";
  RETURN_IF_ERROR(AppendField(path, "gateway", "via", text));
  if (path.contains("via")) {
    if (!path["via"].contains("host")) return Invalid("via: the field 'host' is missing");
    RETURN_IF_ERROR(AppendField(path["via"], "host", "via inet6", text));
  }
  RETURN_IF_ERROR(AppendField(path, "dev", "dev", text));
  RETURN_IF_ERROR(AppendField(path, "weight", "weight", text));
  const Json flags = path.value("flags", Json::array());
  if (std::count(flags.begin(), flags.end(), "onlink") != 0) text += " onlink";
  return OkStatus();
}

StatusOr<std::string> WordsAfterPrefix(const Json& object) {
  std::string text;
  for (const char* key : {"table", "pref", "metric", "from", "tos"})
    RETURN_IF_ERROR(AppendField(object, key, key, text));
  for (const Json& metrics : object.value("metrics", Json::array()))
    RETURN_IF_ERROR(AppendField(metrics, "mtu", "mtu", text));
  if (!object.contains("nexthops")) RETURN_IF_ERROR(AppendPath(object, text));
  for (const Json& path : object.value("nexthops", Json::array())) {
    text += " nexthop";
    RETURN_IF_ERROR(AppendPath(path, text));
  }
  return text;
}

}  // namespace

StatusOr<std::optional<JsonRouteForm>> JsonRouteForm::Recognise(const Json& object) {
  JsonRouteForm form;
  if (IsOfIp(object) && !object.contains("prefix")) {
    form.before_ = object.value("type", "");
    ASSIGN_OR_RETURN(form.after_, WordsAfterPrefix(object));
    return form;
  }
  if (!object.contains("prefix") || !object.contains("nexthops") || !object.contains("type") ||
      object.contains("dst"))
    return std::nullopt;
  // `route get` adds two fields, and has no prefix for an address without a route.
  Json route = object;
  route.erase("address");
  route.erase("local");
  form.attributes_.emplace();
  form.foreign_ = route["prefix"].is_null() || route.value("tag", Json()) == kConnectedTag;
  if (!form.foreign_) {
    ASSIGN_OR_RETURN(form.attributes_, AttributesFromJson(route));
  }
  return form;
}

StatusOr<ListedRoute> JsonRouteForm::With(std::string_view prefix) const {
  if (foreign_) return ListedRoute{{}, true};
  if (!attributes_ && Words(prefix).Peek() == prefix &&
      (prefix == "default" || !StartsRoute(prefix)))
    return ParseListedRoute(fmt::format("{} {}{}", before_, prefix, after_));
  ASSIGN_OR_RETURN(const IpPrefix parsed, ParsePrefix(prefix));
  return ListedRoute{{attributes_.value_or(RouteAttributes()), parsed}};
}

}  // namespace roost
