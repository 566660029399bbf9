#include "daemon/tables/route_change.h"

#include <algorithm>

#include "lib/base/text.h"
#include "lib/formats/routes/route_syntax.h"

namespace roost {
namespace {

// Whether what a `route del` says of the next hops is true of the route.
bool Describes(const Target& said, const Target& route) {
  if (said.type != RouteType::kUnicast) return said.type == route.type;
  if (said.mtu != 0 && said.mtu != route.mtu) return false;
  if (said.nexthops.empty()) return true;
  return std::ranges::equal(said.nexthops, route.nexthops, [](const NextHop& a, const NextHop& b) {
    return (!a.via || a.via == b.via) && (a.dev.empty() || a.dev == b.dev);
  });
}

}  // namespace

RouteChange::RouteChange(Routes& routes, const Options& options)
    : routes_(routes),
      options_(options),
      groups_(routes.groups, options.fit, options.unstaged ? Spares::kNone : Spares::kTaken) {}

RouteChange::~RouteChange() {
  for (size_t tag = 0; tag < routes_.tags.size(); ++tag) {
    if (held_tags_[tag]) routes_.tags.Release(tag);
  }
}

StatusOr<TagId> RouteChange::TakeTag(std::string_view name) {
  if (name == kConnectedTag || name == kKernelTag) {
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
  if (IsSpare(shared.group)) leaving_.resize(kGroupIdsWithSpares);
  for (const NextHop& hop : attributes.target.nexthops)
    shared.for_v6.Update(CheckGatewayFamily(hop, true));
  return shared;
}

Status RouteChange::Stage(const IpPrefix& prefix, const Shared& shared, bool overrides,
                          Origin origin) {
  // To drop a host by its IPv4-mapped address means the IPv4 one. A feed's route through a gateway
  // gets no such way into the IPv4 table, and a route that is there keeps its name.
  if (Unmapped(prefix) != prefix && options_.fit == Fit::kRequired &&
      routes_.groups.target(shared.group).nexthops.empty() &&
      routes_.ribs.v6.Find({prefix.As<Ipv6>(), shared.metric, shared.tag}) == kNoRoute)
    return Stage(Unmapped(prefix), shared, overrides, origin);
  if (prefix.is_v6()) RETURN_IF_ERROR(shared.for_v6);
  return WithFamily(prefix.is_v6(), [&]<typename Family>(Family family) {
    const RouteKey<Family> key = {prefix.As(family), shared.metric, shared.tag};
    if (options_.unstaged) {
      Pacer at_once;
      if (!std::exchange(sides_[family].drafted, true))
        routes_.ribs[family].Begin(at_once).RunNow();
      Draft(key, shared.group);
      return OkStatus();
    }
    auto& staged = sides_[family].staged;
    const size_t before = staged.size();
    const Staged record = {origin.line, origin.source, shared.group};
    // Most files are in order.
    Staged& known = staged.try_emplace(staged.end(), key, record)->second;
    if (staged.size() > kMostRoutes) return TooManyRoutes();
    if (staged.size() != before) return OkStatus();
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
Task<> RouteChange::StrikeKept(const Side<Family>& side, std::bitset<Tags::kIds>& tags) const {
  for (const auto& [key, staged] : side.staged) {
    if (staged.group != kNoRoute && tags[key.tag] && tags.reset(key.tag).none()) co_return;
    co_await routes_.loop.refusable().Step();
  }
}

Task<Status> RouteChange::CheckEachTagKeepsSome() const {
  std::bitset<Tags::kIds> emptied = staged_tags_;
  co_await StrikeKept(sides_.v4, emptied);
  if (emptied.any()) co_await StrikeKept(sides_.v6, emptied);
  for (size_t tag = 0; tag < routes_.tags.size() && !empty(); ++tag) {
    if (!emptied[tag]) continue;
    co_return Invalid(
        "the load only withdraws routes of the tag '{}', so replacing would remove them all; "
        "allow_empty permits that",
        routes_.tags.name(tag));
  }
  co_return OkStatus();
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

template <typename Family, typename Take>
Task<Status> RouteChange::Compare(Side<Family>& side, const Take& take) {
  const Rib<Family>& rib = routes_.ribs[Family{}];
  Pacer& pacer = routes_.loop.refusable();
  for (const auto& [key, staged] : side.staged) {
    CO_RETURN_IF_ERROR(take(key, rib.Find(key), staged.group));
    co_await pacer.Step();
  }

  bool may_remove = false;
  for (size_t tag = 0; tag < routes_.tags.size(); ++tag)
    may_remove |= replaced_[tag] && rib.census().by_tag[tag] != 0 && rib.KeysOf(tag) == nullptr;
  for (size_t tag = 0; tag < routes_.tags.size() && !may_remove; ++tag) {
    if (!replaced_[tag] || rib.KeysOf(tag) == nullptr) continue;
    for (const RouteKey<Family>& key : absl::btree_set<RouteKey<Family>>(*rib.KeysOf(tag))) {
      const GroupId before = rib.Find(key);
      if (before != kNoRoute && !side.staged.contains(key))
        CO_RETURN_IF_ERROR(take(key, before, kNoRoute));
    }
    co_await pacer.Step(Pacer::kMany);
  }

  auto staged = side.staged.begin();
  std::vector<typename Rib<Family>::Entry> unstaged;
  const auto look = [&](const RouteKey<Family>& key, GroupId group) {
    while (staged != side.staged.end() && staged->first < key) ++staged;
    if (replaced_[key.tag] && (staged == side.staged.end() || staged->first != key))
      unstaged.emplace_back(key, group);
    return true;
  };
  for (std::optional next = RouteKey<Family>{}; may_remove && next; unstaged.clear()) {
    next = rib.ListSome(*next, Pacer::kMany, look);
    for (const auto& [key, group] : unstaged) CO_RETURN_IF_ERROR(take(key, group, kNoRoute));
    co_await pacer.Step(Pacer::kMany);
  }
  co_return OkStatus();
}

template <typename Family>
Task<Status> RouteChange::PrepareSide(Side<Family>& side) {
  const Tally earlier = tally_;
  const auto count = [&](const RouteKey<Family>& key, GroupId before, GroupId after) {
    RETURN_IF_ERROR(CheckExpectation(key, before));
    if (before == after) {
      tally_.unchanged += before != kNoRoute ? 1 : 0;
      return OkStatus();
    }
    const bool added = before == kNoRoute;
    const bool removed = after == kNoRoute;
    ++(added ? tally_.added : removed ? tally_.removed : tally_.changed);
    side.in_place = {key, after};
    if (!leaving_.empty()) ++leaving_[before];
    if (IsSpare(after)) spares_.set(after);
    if (added || removed) growth_by_tag_[key.tag] += added ? 1 : -1;
    if (differences_.size() < options_.listed) {
      differences_.push_back({routes_.RouteOf(key, removed ? before : after), added ? "added"
                                                                              : removed
                                                                                  ? "removed"
                                                                                  : "changed"});
    }
    return OkStatus();
  };
  CO_RETURN_IF_ERROR(co_await Compare(side, count));
  const size_t size = routes_.ribs[Family{}].census().routes + (tally_.added - earlier.added) -
                      (tally_.removed - earlier.removed);
  co_return size <= kMostRoutes ? OkStatus() : TooManyRoutes();
}

Task<Status> RouteChange::Prepare() {
  for (size_t tag = 0; replace_stored_ && tag < routes_.tags.size(); ++tag)
    replaced_[tag] = routes_.IsStored(tag);
  CO_RETURN_IF_ERROR(co_await PrepareSide(sides_.v4));
  CO_RETURN_IF_ERROR(co_await PrepareSide(sides_.v6));

  size_t tags = 0;
  for (size_t tag = 0; tag < routes_.tags.size() && routes_.tags.size() > Tags::kMost; ++tag) {
    const size_t routes = routes_.ribs.v4.census().by_tag[tag] +
                          routes_.ribs.v6.census().by_tag[tag] + growth_by_tag_[tag];
    tags += routes != 0 || (!routes_.IsStored(tag) && routes_.tags.is_held(tag)) ? 1 : 0;
  }
  if (tags > Tags::kMost) co_return Tags::TooMany();
  if (leaving_.empty() || spares_.none()) co_return OkStatus();
  CO_ASSIGN_OR_RETURN(std::vector<GroupId> aliases, routes_.groups.Borrow(spares_, leaving_));
  aliases_ = std::make_unique<std::vector<GroupId>>(std::move(aliases));
  co_return OkStatus();
}

// A route holds its tag while it is on either side, and each of its groups.
template <typename Family>
void RouteChange::Draft(const RouteKey<Family>& key, GroupId group) {
  Rib<Family>& rib = routes_.ribs[Family{}];
  if (rib.SetDraft(key, group) == kNoRoute) routes_.tags.Acquire(key.tag);
  if (group != kNoRoute) routes_.groups.Acquire(group);
}

template <typename Family>
Task<> RouteChange::BuildSide(Side<Family>& side) {
  Fib<Family>& fib = routes_.ribs[Family{}].fib();
  const bool alone =
      tally_.added + tally_.changed + tally_.removed == 1 && may_edit_in_place && !aliases_;
  if (side.in_place && alone && fib.Hold(side.in_place->first.prefix)) co_return;
  const auto draft = [&](const RouteKey<Family>& key, GroupId before, GroupId after) {
    if (before != after) Draft(key, after);
    return OkStatus();
  };
  if (std::exchange(side.in_place, std::nullopt)) {
    co_await routes_.ribs[Family{}].Begin(routes_.loop.refusable());
    side.drafted = true;
    if (aliases_) fib.SetAliases(aliases_->data());
    std::ignore = co_await Compare(side, draft);
  }
  side.staged.clear();
  if (side.drafted) co_await fib.Build(routes_.loop.refusable());
}

Task<> RouteChange::Build() {
  co_await BuildSide(sides_.v4);
  co_await BuildSide(sides_.v6);
}

template <typename Family>
Task<> RouteChange::RecordSide(const Side<Family>& side, RouteRows& rows, Journal& journal) {
  if (side.in_place) rows.Add(side.in_place->first, side.in_place->second);
  const auto add = [&](const RouteKey<Family>& key, GroupId /*live*/, GroupId drafted) {
    rows.Add(key, drafted);
  };
  for (std::optional next = RouteKey<Family>{}; side.drafted && next;) {
    next = routes_.ribs[Family{}].SomeDifferences(*next, add);
    if (journal.full()) co_await journal.Flush();
    co_await routes_.loop.Step(16);
  }
}

Task<> RouteChange::Record(Journal& journal) {
  RouteRows rows(routes_, journal);
  co_await RecordSide(sides_.v4, rows, journal);
  co_await RecordSide(sides_.v6, rows, journal);
}

void RouteChange::Publish() {
  ForBothFamilies([&](auto family) {
    const auto& side = sides_[family];
    routes_.ribs[family].fib().Release();
    if (side.in_place) routes_.Set(side.in_place->first, side.in_place->second);
    if (side.drafted) routes_.ribs[family].Commit();
  });
}

template <typename Family>
Task<> RouteChange::Settle(Side<Family>& side) {
  const auto release = [&](const RouteKey<Family>& key, GroupId kept, GroupId lost) {
    routes_.groups.Release(lost);
    if (kept == kNoRoute) routes_.tags.Release(key.tag);
  };
  if (side.drafted) co_await routes_.ribs[Family{}].Settle(routes_.loop, release);
}

Task<> RouteChange::Finish() {
  co_await Settle(sides_.v4);
  co_await Settle(sides_.v6);
  if (aliases_) co_await LeaveSpares();
  routes_.groups.ReturnBorrowed();
}

Task<> RouteChange::LeaveSpares() {
  Groups& groups = routes_.groups;
  groups.FillBorrowed();
  ForBothFamilies([&](auto family) { routes_.ribs[family].fib().SetAliases(nullptr); });
  routes_.reclaimer.Retire(std::move(aliases_));
  const auto move = [&](GroupId spare) {
    groups.Acquire(groups.states().LeafOf(spare));
    groups.Release(spare);
  };
  co_await routes_.ribs.v4.LeaveSpares(routes_.loop, move);
  co_await routes_.ribs.v6.LeaveSpares(routes_.loop, move);
}

Task<> RouteChange::Abandon() {
  ForBothFamilies([&](auto family) {
    sides_[family].staged.clear();
    routes_.ribs[family].fib().Release();
    routes_.ribs[family].Abandon();
  });
  aliases_.reset();
  co_await Finish();
}

}  // namespace roost
