#include <absl/container/flat_hash_map.h>

#include "daemon/api/support.h"
#include "daemon/tables/route_change.h"
#include "lib/formats/routes/route_syntax.h"

namespace roost::api {
namespace {

struct RouteFilter {
  std::optional<IpPrefix> prefix;
  std::string tag;
};

Json ListedAttributes(const Appliance& appliance, const RouteAttributes& attributes,
                      GroupId group) {
  const Routes& routes = appliance.routes;
  Json json = ToJson(attributes);
  AddFlowsOnPaths(appliance.pins, attributes.target, json);
  json["active"] = routes.groups.active(group);
  if (routes.groups.active(group) && routes.groups.states().down[group]) json["linkdown"] = true;
  return json;
}

// Lists a slice of the routes from `next` on, and returns where to go on.
template <typename Family>
std::optional<RouteKey<Family>> ListSome(const Appliance& appliance, const RouteFilter& filter,
                                         const RouteKey<Family>& next, std::string& out) {
  const Routes& routes = appliance.routes;
  absl::flat_hash_map<std::tuple<GroupId, TagId, uint32_t>, std::string> rests;
  const auto list = [&](const RouteKey<Family>& key, GroupId group) {
    if (filter.prefix && IpPrefix(key.prefix) != *filter.prefix) return false;
    if (!filter.tag.empty() && routes.tags.name(key.tag) != filter.tag) return true;
    std::string& rest = rests[{group, key.tag, key.metric}];
    if (rest.empty())
      rest = RouteLine::RestOf(ListedAttributes(appliance, routes.RouteOf(key, group), group));
    RouteLine{ToString(IpPrefix(key.prefix)), 0, rest}.AppendTo(out);
    return true;
  };
  const Rib<Family>& rib = routes.ribs[Family{}];
  if (!filter.tag.empty()) {
    const std::optional<TagId> tag = routes.tags.Find(filter.tag);
    if (!tag || rib.census().by_tag[*tag] == 0) return std::nullopt;
    if (const auto* const keys = rib.KeysOf(*tag)) {
      for (auto key = keys->lower_bound(next); key != keys->end(); ++key) {
        if (out.size() >= kBytesPerChunk) return *key;
        const GroupId group = rib.Find(*key);
        if (group != kNoRoute && !list(*key, group)) break;
      }
      return std::nullopt;
    }
  }
  // In short steps, since one route may have many paths.
  std::optional from = next;
  for (int i = 0; from && i < 64 && out.size() < kBytesPerChunk; ++i)
    from = rib.ListSome(*from, 32, list);
  return from;
}

template <typename Family>
Task<> ListRoutes(Appliance& appliance, Exchange& exchange, const RouteFilter& filter) {
  if (filter.prefix && filter.prefix->is_v6() != Family::kIsV6) co_return;
  std::optional next =
      RouteKey<Family>{filter.prefix.value_or(IpPrefix()).template As<Family>(), 0, 0};
  while (next) {
    std::string out;
    next = ListSome(appliance, filter, *next, out);
    if (!co_await exchange.Write(out)) co_return;
  }
}

class RouteLoad {
 public:
  RouteLoad(RouteChange& change, std::string tag) : change_(change), tag_(std::move(tag)) {}

  Status Take(std::string_view text, uint32_t number) {
    if (const std::optional<RouteLine> line = RouteLine::Split(text)) {
      const Origin origin = line->line != 0 ? change_.OriginOf(line->line) : Origin{number};
      const Status status = TakeSplit(*line, origin);
      return status.ok() ? status : At(change_.Describe(origin), status);
    }
    return StageLine(change_, text, number, [&](const Json& record, Origin origin) {
      ASSIGN_OR_RETURN(const Route route, RouteFromJson(record));
      ASSIGN_OR_RETURN(const Kind kind, KindOf(record));
      return change_.Stage(route.prefix, kind.shared, kind.is_update, origin);
    });
  }

 private:
  struct Kind {
    RouteChange::Shared shared;
    bool is_update;
  };

  StatusOr<Kind> KindOf(const Json& record) {
    ASSIGN_OR_RETURN(RouteAttributes attributes, AttributesFromJson(record));
    const Json update = record.value("update", Json());
    if (!update.is_null() && update != "announce" && update != "withdraw") {
      return Invalid("update: expected \"announce\" or \"withdraw\"");
    }
    if (!tag_.empty()) attributes.tag = tag_;
    ASSIGN_OR_RETURN(RouteChange::Shared shared, change_.Share(attributes, update == "withdraw"));
    return Kind{std::move(shared), !update.is_null()};
  }

  Status TakeSplit(const RouteLine& line, Origin origin) {
    constexpr size_t kMostRemembered = 4096;
    ASSIGN_OR_RETURN(const IpPrefix prefix, ParsePrefix(line.prefix));
    auto known = kinds_.find(absl::string_view(line.rest.data(), line.rest.size()));
    if (known == kinds_.end()) {
      ASSIGN_OR_RETURN(const Json record, line.ParseRest());
      ASSIGN_OR_RETURN(Kind kind, KindOf(record));
      if (kinds_.size() == kMostRemembered) kinds_.clear();
      known = kinds_.emplace(std::string(line.rest), std::move(kind)).first;
    }
    return change_.Stage(prefix, known->second.shared, known->second.is_update, origin);
  }

  RouteChange& change_;
  std::string tag_;
  absl::flat_hash_map<std::string, Kind> kinds_;
};

template <typename Family>
void AppendLookup(const Appliance& appliance, const Address<Family>& address,
                  absl::flat_hash_map<GroupId, std::string>& rests, std::string& out) {
  const Rib<Family>& rib = appliance.routes.ribs[Family{}];
  const GroupId group = rib.fib().Lookup(address);
  std::string& rest = rests[group];
  if (rest.empty()) {
    rest = group == kNoRoute ? R"("type":null,"nexthops":[]})"
                             : RouteLine::RestOf(ToJson(appliance.groups.target(group)));
  }
  out += fmt::format(R"({{"address":"{}",)", IpAddress(address));
  if (const auto route = rib.Match(address)) {
    out += fmt::format(R"("prefix":"{}","metric":{},"tag":"{}",)", IpPrefix(route->first.prefix),
                       route->first.metric, appliance.routes.tags.name(route->first.tag));
  } else {
    out += R"("prefix":null,)";
  }
  if (appliance.dataplane.interfaces.OwnerOf(address, 0)) out += R"("local":true,)";
  out += rest + "\n";
}

}  // namespace

void AddFlowsOnPaths(const PinnedPaths& pins, const Target& target, Json& route) {
  for (size_t i = 0; target.balance == Balance::kTwoChoice && i < target.nexthops.size(); ++i)
    route["nexthops"][i]["flows"] = pins.FlowsOn({target.nexthops[i].dev, target.nexthops[i].via});
}

Task<Status> GetRoutes(Appliance& appliance, Exchange& exchange) {
  RouteFilter filter = {std::nullopt, exchange.target().Get("tag")};
  if (!filter.tag.empty()) CO_RETURN_IF_ERROR(CheckName(filter.tag, "the tag"));
  if (const std::string prefix = exchange.target().Get("prefix"); !prefix.empty()) {
    CO_ASSIGN_OR_RETURN(filter.prefix, ParsePrefix(prefix));
  }
  co_await exchange.Begin(kLinesType);
  co_await ListRoutes<Ipv4>(appliance, exchange, filter);
  co_await ListRoutes<Ipv6>(appliance, exchange, filter);
  co_return OkStatus();
}

Task<Status> WriteRoute(Appliance& appliance, Exchange& exchange) {
  CO_ASSIGN_OR_RETURN(const Json json, co_await ReadJson(exchange));
  CO_ASSIGN_OR_RETURN(Route route, RouteFromJson(json));
  for (NextHop& hop : route.target.nexthops)
    hop.dev = appliance.dataplane.interfaces.PortBehind(hop.dev);
  const bool removes = exchange.method() == "DELETE";
  const Expect expect = removes                       ? Expect::kPresent
                        : exchange.method() == "POST" ? Expect::kAbsent
                                                      : Expect::kAnything;
  RouteChange change(appliance.routes, {expect});
  CO_RETURN_IF_ERROR(change.Stage(route, removes));
  const std::string what = fmt::format("route {} {}",
                                       removes                     ? "del"
                                       : expect == Expect::kAbsent ? "add"
                                                                   : "replace",
                                       Escape(FormatRoute(route)));
  co_return co_await Commit(appliance, exchange, change, what);
}

Task<Status> LoadRoutes(Appliance& appliance, Exchange& exchange) {
  CO_ASSIGN_OR_RETURN(const LoadFlags flags, LoadFlags::Parse(exchange.target()));
  const std::string tag = exchange.target().Get("tag");
  RouteChange change(appliance.routes, {.listed = flags.listed()});
  if (!tag.empty()) CO_RETURN_IF_ERROR(change.Share({{}, 0, tag}, true).status());
  RouteLoad load(change, tag);
  const auto take = [&](std::string_view line, uint32_t number) { return load.Take(line, number); };
  CO_RETURN_IF_ERROR(co_await exchange.ReadLines(take));
  if (flags.replace) change.ReplaceStagedTags();
  if (flags.replace && !flags.allow_empty)
    CO_RETURN_IF_ERROR(co_await change.CheckEachTagKeepsSome());
  if (flags.replace && change.empty()) CO_RETURN_IF_ERROR(change.ReplaceTag(tag));
  const std::string what = tag.empty() ? "route load" : "route load --tag " + tag;
  co_return co_await CommitLoad(appliance, exchange, change, flags, what);
}

Task<Status> FlushRoutes(Appliance& appliance, Exchange& exchange) {
  const std::string tag = exchange.target().Get("tag");
  if (tag.empty()) co_return Invalid("the parameter 'tag' is missing");
  RouteChange change(appliance.routes, {});
  CO_RETURN_IF_ERROR(change.ReplaceTag(tag));
  const std::string what = "route flush --tag " + tag;
  co_return co_await Commit(appliance, exchange, change, what);
}

Task<Status> AnswerAddresses(Exchange& exchange,
                             absl::FunctionRef<void(const IpAddress&, std::string&)> answer) {
  constexpr size_t kMostAddresses = 1'000'000;
  std::deque<IpAddress> addresses;
  const auto read = [&](std::string_view line) {
    ASSIGN_OR_RETURN(const Json json, ParseJson(line));
    if (!json.is_string()) return Invalid("expected an address as a JSON string");
    if (addresses.size() == kMostAddresses)
      return Exhausted("a request has at most {} addresses", WithCommas(kMostAddresses));
    ASSIGN_OR_RETURN(const IpAddress address, ParseAddress(json.get<std::string>()));
    addresses.push_back(Unmapped(address));
    return OkStatus();
  };
  const auto take = [&](std::string_view line, uint32_t number) {
    return AtLine(number, read(line));
  };
  CO_RETURN_IF_ERROR(co_await exchange.ReadLines(take));

  for (bool listening = co_await exchange.Begin(kLinesType); listening && !addresses.empty();) {
    std::string out;
    for (size_t i = 0; i < kRecordsPerChunk && !addresses.empty(); ++i, addresses.pop_front())
      answer(addresses[0], out);
    listening = co_await exchange.Write(out);
  }
  co_return OkStatus();
}

Task<Status> LookUpRoutes(Appliance& appliance, Exchange& exchange) {
  absl::flat_hash_map<GroupId, std::string> rests;
  const auto answer = [&](const IpAddress& address, std::string& out) {
    if (out.empty()) rests.clear();
    WithFamily(address.is_v6(),
               [&](auto family) { AppendLookup(appliance, address.As(family), rests, out); });
  };
  co_return co_await AnswerAddresses(exchange, answer);
}

}  // namespace roost::api
