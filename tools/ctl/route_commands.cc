#include <absl/container/flat_hash_map.h>

#include <deque>

#include "lib/formats/routes/route_syntax.h"
#include "lib/formats/text/line_reader.h"
#include "tools/ctl/prefix_load.h"
#include "tools/ctl/support.h"

namespace roost::ctl {
namespace {

Status WriteRoute(const Arguments& arguments, const char* method) {
  ASSIGN_OR_RETURN(const Route route, ParseRoute(arguments.Line()));
  return Change(arguments, method, "/v1/routes", ToJson(route));
}

// What the command line puts in place of the files' next hops.
class Overrides {
 public:
  static StatusOr<Overrides> Parse(const Arguments& arguments) {
    Overrides overrides;
    if (arguments.Has("--blackhole")) {
      if (arguments.Has("--via")) return Ungrammatical("give --via or --blackhole, not both");
      overrides.by_family_.fill(Target{RouteType::kBlackhole});
    }
    for (std::string text : arguments.All("--via")) {
      if (const size_t zone = text.find('%'); zone != std::string::npos)
        text.replace(zone, 1, " dev ");
      Words words(text);
      const bool for_v4 = words.Peek() == "inet6";
      const StatusOr<NextHop> hop = ParseGateway(words);
      RETURN_IF_ERROR(At("--via", hop.ok() ? words.ExpectEnd() : hop.status()));
      std::optional<Target>& target =
          overrides.by_family_[!for_v4 && hop->via.value_or(IpAddress()).is_v6()];
      if (target) return Ungrammatical("--via takes one gateway for each family");
      target = {RouteType::kUnicast, {*hop}};
    }
    return overrides;
  }

  StatusOr<const Target*> TargetFor(const Route& route) const {
    const std::optional<Target>& stated = by_family_[route.prefix.is_v6()];
    if (route.target.type != RouteType::kUnicast) return &route.target;
    if (stated) return &*stated;
    if (!route.target.nexthops.empty()) return &route.target;
    return Invalid("{} has no next hop; give --via with an IPv{} gateway, or --blackhole",
                   route.prefix, route.prefix.is_v6() ? 6 : 4);
  }

 private:
  std::array<std::optional<Target>, 2> by_family_;
};

// Writes a file's records as the lines of a request.
class RouteEncoder {
 public:
  explicit RouteEncoder(Overrides overrides) : overrides_(std::move(overrides)) {}

  Status Append(const RouteRecord& record, std::string& out) {
    const Route& route = record.route;
    Written& last = last_[route.prefix.is_v6()][record.kind];
    if (last.rest.empty() || last.attributes != route) {
      RouteAttributes attributes = last.attributes = route;
      if (record.kind != RouteRecord::kWithdraw) {
        ASSIGN_OR_RETURN(const Target* const target, overrides_.TargetFor(route));
        attributes.target = *target;
        if (target->type == RouteType::kUnicast) {
          attributes.target.mtu = route.target.mtu;
          attributes.target.balance = route.target.balance;
        }
      }
      Json json = ToJson(attributes);
      if (record.kind != RouteRecord::kEntry)
        json["update"] = record.kind == RouteRecord::kWithdraw ? "withdraw" : "announce";
      last.rest = RouteLine::RestOf(json);
    }
    RouteLine{ToString(route.prefix), static_cast<uint32_t>(record.line), last.rest}.AppendTo(out);
    return OkStatus();
  }

 private:
  struct Written {
    RouteAttributes attributes;
    std::string rest;
  };

  Overrides overrides_;
  std::array<std::array<Written, 3>, 2> last_;  // By family and kind.
};

StatusOr<std::string> FormatLookup(const Json& found) {
  const std::string address =
      TextOf(found.at("address")) + (found.contains("local") ? " (local)" : "");
  if (found.at("prefix").is_null()) return address + ": no route";
  Json route = found;
  route.erase("address");
  route.erase("local");
  ASSIGN_OR_RETURN(const Route parsed, RouteFromJson(route));
  return address + ": " + FormatRoute(parsed);
}

}  // namespace

std::vector<uint64_t> FlowsOnPaths(const Json& route) {
  std::vector<uint64_t> flows;
  for (const Json& hop : route.value("nexthops", Json::array())) {
    if (hop.contains("flows")) flows.push_back(hop["flows"]);
  }
  return flows;
}

Status AddRoute(const Arguments& arguments) { return WriteRoute(arguments, "POST"); }
Status ReplaceRoute(const Arguments& arguments) { return WriteRoute(arguments, "PUT"); }
Status DeleteRoute(const Arguments& arguments) { return WriteRoute(arguments, "DELETE"); }

Status ShowRoutes(const Arguments& arguments) {
  if (arguments.words.size() > 1)
    return Ungrammatical("unexpected word {}", Quote(arguments.words[1]));
  absl::flat_hash_map<std::string, std::tuple<Route, std::string, std::vector<uint64_t>>> known;
  const auto format = [&](std::string_view text) -> StatusOr<std::string> {
    const std::optional<RouteLine> line = RouteLine::Split(text);
    if (!line) return Failed("the daemon sent {}, which is no route", Quote(text));
    const auto [entry, added] = known.try_emplace(std::string(line->rest));
    auto& [route, remark, flows] = entry->second;
    if (added) {
      ASSIGN_OR_RETURN(const Json json, ParseJson(text));
      ASSIGN_OR_RETURN(route, RouteFromJson(json));
      flows = FlowsOnPaths(json);
      remark = !json.value("active", true) ? "inactive"
               : json.contains("linkdown") ? "linkdown"
                                           : "";
    }
    ASSIGN_OR_RETURN(route.prefix, ParsePrefix(line->prefix));
    return FormatRoute(route, remark, flows);
  };
  Client client = Connect(arguments);
  Listing listing(arguments, format);
  const std::string wanted = arguments.Line();
  for (const std::string& prefix :
       wanted == "default" ? std::vector<std::string>{"0.0.0.0/0", "::/0"} : std::vector{wanted}) {
    RETURN_IF_ERROR(listing.Fetch(
        client, "GET",
        Url("/v1/routes").With("prefix", prefix).With("tag", arguments.Get("--tag"))));
  }
  listing.End();
  return OkStatus();
}

Status GetRoutes(const Arguments& arguments) {
  constexpr size_t kBatch = 50'000;
  if (arguments.words.empty() == !arguments.Has("--file"))
    return Ungrammatical("give addresses or --file");
  std::deque<IpAddress> addresses;
  for (const std::string& word : arguments.words) {
    ASSIGN_OR_RETURN(addresses.emplace_back(), ParseAddress(word));
  }
  if (arguments.Has("--file")) {
    ASSIGN_OR_RETURN(const auto input, Input::Open(arguments.Get("--file")));
    for (LineReader lines(*input);;) {
      ASSIGN_OR_RETURN(const std::optional<std::string_view> line, lines.NextContent());
      if (!line) break;
      const StatusOr<IpAddress> address = ParseAddress(*line);
      if (!address.ok()) return lines.Here(address.status());
      addresses.push_back(*address);
    }
  }

  Client client = Connect(arguments);
  Listing listing(arguments, ByRecord(FormatLookup));
  do {
    std::string body;
    for (size_t i = 0; i < kBatch && !addresses.empty(); ++i, addresses.pop_front())
      body += fmt::format("\"{}\"\n", addresses[0]);
    RETURN_IF_ERROR(listing.Fetch(client, "POST", "/v1/routes/lookup", std::move(body)));
  } while (!addresses.empty());
  listing.End();
  return OkStatus();
}

Status LoadRoutes(const Arguments& arguments) {
  ASSIGN_OR_RETURN(const Overrides overrides, Overrides::Parse(arguments));
  RouteEncoder encoder(overrides);
  return LoadPrefixes(
      arguments, Url("/v1/routes/load").With("tag", arguments.Get("--tag")),
      [&](const RouteRecord& record, std::string& out) { return encoder.Append(record, out); },
      [](const Json& change) -> StatusOr<std::string> {
        ASSIGN_OR_RETURN(const Route route, RouteFromJson(change));
        return FormatRoute(route);
      });
}

Status FlushRoutes(const Arguments& arguments) {
  if (!arguments.Has("--tag"))
    return Ungrammatical("--tag is missing; routes that name none have the tag '{}'", kDefaultTag);
  ASSIGN_OR_RETURN(
      const Json tally,
      Connect(arguments).Call("POST", Url("/v1/routes/flush").With("tag", arguments.Get("--tag"))));
  return PrintTally(arguments, tally);
}

}  // namespace roost::ctl
