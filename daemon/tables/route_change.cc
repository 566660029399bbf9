#include "daemon/tables/route_change.h"

#include <algorithm>

#include "lib/base/text.h"
#include "lib/formats/routes/route_syntax.h"

namespace roost {
namespace {

// Whether what a `route del` says of the next hops is true of the route.
bool Describes(const Target& said, const Target& route) {
  if (said.type != RouteType::kUnicast) return said.type == route.type;
  if (said.nexthops.empty()) return true;
  return std::ranges::equal(said.nexthops, route.nexthops, [](const NextHop& a, const NextHop& b) {
    return (!a.via || a.via == b.via) && (a.dev.empty() || a.dev == b.dev);
  });
}

Status TooMany() { return Exhausted("a family holds at most {} routes", WithCommas(kMostRoutes)); }

}  // namespace

RouteChange::RouteChange(Routes& routes, Transactions& transactions, const Options& options)
    : routes_(routes),
      transactions_(transactions),
      options_(options),
      groups_(routes.groups, options.fit) {}

RouteChange::~RouteChange() {
  for (size_t tag = 0; tag < routes_.tags.size(); ++tag) {
    if (held_tags_[tag]) routes_.tags.Release(tag);
  }
}

StatusOr<TagId> RouteChange::TakeTag(std::string_view name) {
  if (!options_.own_tags && (name == kConnectedTag || name == kKernelTag)) {
    return Invalid("routes tagged '{}' come from {}, and cannot be changed here", name,
                   name == kKernelTag ? "the mirrored Linux table" : "the ports' addresses");
  }
  ASSIGN_OR_RETURN(const TagId tag, routes_.tags.Acquire(name.empty() ? kDefaultTag : name));
  if (held_tags_[tag]) routes_.tags.Release(tag);
  held_tags_.set(tag);
  return tag;
}

Status RouteChange::ReplaceTag(std::string_view tag) {
  ASSIGN_OR_RETURN(const TagId id, TakeTag(tag));
  replaced_.set(id);
  return OkStatus();
}

StatusOr<RouteChange::Shared> RouteChange::Share(const RouteAttributes& attributes, bool withdraw) {
  Shared shared = {kNoRoute, 0, attributes.metric};
  ASSIGN_OR_RETURN(shared.tag, TakeTag(attributes.tag));
  staged_tags_.set(shared.tag);
  if (withdraw) return shared;
  ASSIGN_OR_RETURN(shared.group, groups_.Take(attributes.target));
  for (const NextHop& hop : attributes.target.nexthops)
    shared.for_v6.Update(CheckGatewayFamily(hop, true));
  return shared;
}

Status RouteChange::Stage(const IpPrefix& prefix, const Shared& shared, bool overrides,
                          Origin origin) {
  constexpr size_t kBytesEach = 160;  // Its step, its row, and its place in both tables.
  if (prefix.is_v6()) RETURN_IF_ERROR(shared.for_v6);
  return WithFamily(prefix.is_v6(), [&]<typename Family>(Family family) {
    auto& staged = sides_[family].staged;
    const size_t before = staged.size();
    const Staged record = {origin.line, origin.source, shared.group};
    // Most files are in order.
    Staged& known =
        staged.try_emplace(staged.end(), {prefix.As(family), shared.metric, shared.tag}, record)
            ->second;
    if (staged.size() > kMostRoutes) return TooMany();
    if (staged.size() != before) return ReserveMemory(kBytesEach);
    if (known.group != shared.group && !overrides) {
      return Invalid(
          "{} has other next hops at {}; give one of them a metric, or join them with 'nexthop'",
          prefix, Describe({known.line, known.source}));
    }
    known = record;
    return OkStatus();
  });
}

Status RouteChange::Stage(const Route& route, bool withdraw) {
  ASSIGN_OR_RETURN(const Shared shared, Share(route, withdraw));
  if (withdraw) withdrawn_target_ = route.target;
  return Stage(route.prefix, shared);
}

template <typename Family>
Status RouteChange::CheckExpectation(const RouteKey<Family>& key, GroupId before) const {
  const auto name = [&] {
    return fmt::format("{} with tag {} and metric {}", IpPrefix(key.prefix),
                       routes_.tags.name(key.tag), key.metric);
  };
  if (options_.expect == Expect::kAbsent && before != kNoRoute) {
    return Error(StatusCode::kAlreadyExists, "the route {} exists; change it with 'route replace'",
                 name());
  }
  if (options_.expect != Expect::kPresent) return OkStatus();
  if (before == kNoRoute) return NotFound("there is no route {}", name());
  if (withdrawn_target_ && !Describes(*withdrawn_target_, routes_.groups.target(before))) {
    return NotFound("the route {} is '{}'", name(), FormatTarget(routes_.groups.target(before)));
  }
  return OkStatus();
}

template <typename Family>
Task<Status> RouteChange::Compare(Side<Family>& side) {
  const Rib<Family>& rib = routes_.ribs[Family{}];
  size_t size = rib.routes().size();
  for (const auto& [key, staged] : side.staged) {
    const GroupId before = rib.Find(key);
    CO_RETURN_IF_ERROR(CheckExpectation(key, before));
    if (before != staged.group) {
      side.steps.push_back({key, before, staged.group});
      ++(before == kNoRoute         ? tally_.added
         : staged.group == kNoRoute ? tally_.removed
                                    : tally_.changed);
      size += (before == kNoRoute) - (staged.group == kNoRoute);
    } else if (before != kNoRoute) {
      ++tally_.unchanged;
    }
    co_await routes_.loop.Step();
  }

  bool may_remove = false;
  for (size_t tag = 0; tag < routes_.tags.size(); ++tag)
    may_remove |= replaced_[tag] && rib.count(tag) != 0;
  auto staged = side.staged.begin();
  for (auto route = rib.routes().begin(); may_remove && route != rib.routes().end(); ++route) {
    while (staged != side.staged.end() && staged->first < route->first) ++staged;
    if (replaced_[route->first.tag] &&
        (staged == side.staged.end() || staged->first != route->first)) {
      side.steps.push_back({route->first, route->second, kNoRoute});
      ++tally_.removed;
      --size;
    }
    co_await routes_.loop.Step();
  }
  co_return size <= kMostRoutes ? OkStatus() : TooMany();
}

Task<Status> RouteChange::Prepare() {
  for (size_t tag = 0; replace_stored_ && tag < routes_.tags.size(); ++tag)
    replaced_[tag] = routes_.IsStored(tag);
  CO_RETURN_IF_ERROR(co_await Compare(sides_.v4));
  co_return co_await Compare(sides_.v6);
}

std::vector<RouteChange::Difference> RouteChange::Differences(size_t most) const {
  std::vector<Difference> differences;
  ForBothFamilies([&](auto family) {
    for (const auto& [key, before, after] : sides_[family].steps) {
      if (differences.size() == most) break;
      differences.push_back({routes_.RouteOf(key, after != kNoRoute ? after : before),
                             before == kNoRoute  ? "added"
                             : after == kNoRoute ? "removed"
                                                 : "changed"});
    }
  });
  return differences;
}

Task<> RouteChange::Record(Delta& delta) {
  RouteRows rows(routes_, delta);
  for (const auto& step : sides_.v4.steps) {
    rows.Add(step.key, step.after);
    co_await routes_.loop.Step();
  }
  for (const auto& step : sides_.v6.steps) {
    rows.Add(step.key, step.after);
    co_await routes_.loop.Step();
  }
}

template <typename Family>
Task<> RouteChange::Apply(Side<Family>& side) {
  Rib<Family>& rib = routes_.ribs[Family{}];
  const size_t steps = sides_.v4.steps.size() + sides_.v6.steps.size();
  side.aside = !side.steps.empty() && !options_.piecemeal && (steps > 1 || replace_stored_);
  if (side.aside) rib.fib().Begin();
  for (const bool withdrawing : {false, true}) {
    for (const auto& [key, before, after] : side.steps) {
      if ((after == kNoRoute) != withdrawing) continue;
      rib.Set(key, after);
      if (!withdrawing) routes_.groups.Acquire(after);
      if (before == kNoRoute) routes_.tags.Acquire(key.tag);
      co_await routes_.loop.Step(key.prefix.length < 12 ? Pacer::kMany : 1);
    }
    // A lookup that passed a place before its new route came must not find the old one gone.
    if (!withdrawing && !side.aside && side.steps.size() > 1)
      co_await transactions_.WaitForWorkers();
  }
  while (side.aside && rib.fib().Build()) co_await routes_.loop.Step(Pacer::kMany);
}

Task<> RouteChange::Build() {
  co_await Apply(sides_.v4);
  co_await Apply(sides_.v6);
}

void RouteChange::Publish() {
  ForBothFamilies([&](auto family) {
    if (sides_[family].aside) routes_.ribs[family].fib().Commit();
  });
  routes_.Recount();
}

Task<> RouteChange::Finish() {
  ForBothFamilies([&](auto family) {
    for (const auto& [key, before, after] : sides_[family].steps) {
      routes_.groups.Release(before);
      if (after == kNoRoute) routes_.tags.Release(key.tag);
    }
  });
  co_return;
}

}  // namespace roost
