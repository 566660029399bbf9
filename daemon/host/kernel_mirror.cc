#include "daemon/host/kernel_mirror.h"

#include <net/if.h>
#include <sys/socket.h>

#include <algorithm>
#include <cerrno>
#include <cstring>

#include "daemon/base/log.h"

namespace roost {
namespace {

using Mode = Transactions::Mode;

bool HasPath(const Target& target, const NextHop& hop) {
  return std::ranges::any_of(target.nexthops, [&](const NextHop& other) {
    return other.via == hop.via && other.dev == hop.dev;
  });
}

}  // namespace

const std::string& KernelMirror::PortOf(uint32_t interface) {
  const auto [known, added] = ports_by_index_.try_emplace(interface);
  char name[IF_NAMESIZE];
  if (added && if_indextoname(interface, name) != nullptr && ports_by_linux_name_.contains(name)) {
    known->second = ports_by_linux_name_[name];
  }
  return known->second;
}

// Leaves out the paths that lead through none of Roost's ports.
bool KernelMirror::AddHops(const KernelMessage& message, uint32_t weight, int depth,
                           Target& target) {
  if (!message.plain) return false;
  if (message.type != RouteType::kUnicast) {
    target = {message.type};
    return true;
  }
  for (const KernelHop& hop : message.hops) {
    left_out_dead_ |= hop.dead;
    if (hop.dead) continue;
    if (hop.object != 0) {
      const auto object = objects_.find(hop.object);
      if (depth > 1 || object == objects_.end() ||
          !AddHops(object->second, hop.weight, depth + 1, target))
        return false;
      continue;
    }
    NextHop next = {hop.via, PortOf(hop.interface), weight * hop.weight};
    if (next.dev.empty() && hop.via && !hop.via->IsLinkLocal()) {
      if (const auto subnet = interfaces_.FindSubnet(*hop.via))
        next.dev = interfaces_[*subnet].name;
    }
    if (next.dev.empty() || HasPath(target, next) || target.nexthops.size() == kMostPaths) continue;
    next.onlink = hop.via && !interfaces_[*interfaces_.Find(next.dev)].IsOnLink(*hop.via);
    target.nexthops.push_back(next);
  }
  return true;
}

std::optional<Target> KernelMirror::TargetOf(const KernelMessage& message) {
  Target target;
  const IpAddress& address = message.prefix.address;
  if (address.is_v6() && (address.IsLinkLocal() || address.IsMulticast())) return std::nullopt;
  if (!AddHops(message, 1, 0, target) ||
      (target.type == RouteType::kUnicast && target.nexthops.empty())) {
    stats_.skipped += message.removed ? 0 : 1;
    if (!message.removed) unfollowed_.insert({message.prefix, message.metric});
    return std::nullopt;
  }
  if (target.nexthops.size() == 1) target.nexthops[0].weight = 1;
  return target;
}

std::optional<Target> KernelMirror::Mirrored(const Identity& identity) const {
  const std::optional<TagId> tag = routes_.tags.Find(kKernelTag);
  if (!tag) return std::nullopt;
  const GroupId group = WithFamily(identity.first.is_v6(), [&](auto family) {
    return routes_.ribs[family].Find({identity.first.As(family), identity.second, *tag});
  });
  if (group == kNoRoute) return std::nullopt;
  return routes_.groups.target(group);
}

void KernelMirror::Stage(Stager& stager, const Identity& identity,
                         const std::optional<Target>& target) {
  const RouteAttributes attributes = {target.value_or(Target()), identity.second,
                                      std::string(kKernelTag)};
  if (!stager.last || stager.last->first != attributes) {
    StatusOr<RouteChange::Shared> shared = stager.change.Share(attributes, !target);
    if (!shared.ok()) {
      if (stats_.skipped++ == 0)
        LogWarning("kernel route {}: {}", identity.first, Message(shared.status()));
      shared = stager.change.Share(attributes, true);
    }
    if (!shared.ok()) return;
    stager.last.emplace(attributes, *shared);
  }
  if (!stager.change.Stage(identity.first, stager.last->second).ok()) ++stats_.skipped;
}

Task<Status> KernelMirror::ReadDump(NetlinkSocket& socket, Stager& stager) {
  std::optional<Identity> previous;
  while (true) {
    CO_ASSIGN_OR_RETURN(const Bytes datagram, socket.Receive());
    if (datagram.empty()) co_await routes_.loop.Readable(socket.descriptor());
    CO_ASSIGN_OR_RETURN(const std::vector<KernelMessage> messages, ParseNetlink(datagram));
    for (const KernelMessage& message : messages) {
      if (message.interrupted) co_return Error(StatusCode::kDataLoss, "the dump was interrupted");
      if (message.kind == KernelMessage::kEnd) {
        // The table may not exist yet, and the kernel may lack IPv6 or next-hop objects.
        const bool fine = message.error == 0 || message.error == ENOENT ||
                          message.error == EOPNOTSUPP || message.error == EAFNOSUPPORT;
        co_return fine ? OkStatus() : Failed("the dump failed: {}", std::strerror(message.error));
      }
      if (message.kind == KernelMessage::kNextHop) objects_[message.id] = message;
      if (message.kind != KernelMessage::kRoute || message.id != table_) continue;
      // Of several routes with one prefix and metric, Linux lists first the one that it uses.
      const Identity identity = {message.prefix, message.metric};
      if (std::exchange(previous, identity) == identity) {
        doubled_.insert(identity);
      } else if (const std::optional<Target> target = TargetOf(message)) {
        Stage(stager, identity, target);
      }
    }
    co_await routes_.loop.Step(Pacer::kMany);
  }
}

Task<Status> KernelMirror::Dump() {
  // A new subscription forgets the messages that the dump makes needless.
  CO_ASSIGN_OR_RETURN(events_, NetlinkSocket::Open());
  CO_RETURN_IF_ERROR(events_.Subscribe());
  CO_ASSIGN_OR_RETURN(NetlinkSocket socket, NetlinkSocket::Open());
  objects_.clear();
  doubled_.clear();
  unfollowed_.clear();
  links_.clear();
  left_out_dead_ = false;
  ports_by_index_.clear();
  stats_.skipped = 0;
  ++stats_.dumps;

  Stager stager(routes_, transactions_, false);
  CO_RETURN_IF_ERROR(stager.change.ReplaceTag(kKernelTag));
  for (const int family : {AF_UNSPEC, AF_INET, AF_INET6}) {
    CO_RETURN_IF_ERROR(family == AF_UNSPEC ? socket.RequestNextHops()
                                           : socket.RequestRoutes(family, table_));
    CO_RETURN_IF_ERROR(co_await ReadDump(socket, stager));
  }
  co_return co_await transactions_.Run(stager.change, Mode::kVolatile);
}

bool KernelMirror::TakeRoute(const KernelMessage& message, std::optional<Target>& route) {
  if (doubled_.contains({message.prefix, message.metric})) return false;
  const bool had_unfollowed = unfollowed_.erase({message.prefix, message.metric}) != 0;
  if (had_unfollowed && !message.removed && !message.replaces) return false;
  const std::optional<Target> said = TargetOf(message);
  if (message.removed) {
    // An IPv6 message may name only some of the paths.
    if (route && said && message.prefix.is_v6() && !route->nexthops.empty()) {
      std::erase_if(route->nexthops, [&](const NextHop& hop) { return HasPath(*said, hop); });
      if (!route->nexthops.empty()) return true;
    }
    const bool certain = said || !route;
    route.reset();
    return certain;
  }
  const bool adds_paths =
      route && said && message.prefix.is_v6() && !route->nexthops.empty() &&
      std::ranges::all_of(route->nexthops, [&](const NextHop& hop) { return HasPath(*said, hop); });
  const bool certain = message.replaces || !route || route == said || adds_paths;
  route = said;
  return certain;
}

bool KernelMirror::Take(const KernelMessage& message,
                        std::map<Identity, std::optional<Target>>& batch) {
  if (message.kind == KernelMessage::kRoute && message.id == table_) {
    const auto [route, added] = batch.try_emplace({message.prefix, message.metric});
    if (added) route->second = Mirrored(route->first);
    return TakeRoute(message, route->second);
  }
  if (message.kind == KernelMessage::kNextHop) {
    const auto [known, added] = objects_.try_emplace(message.id, message);
    return !message.removed &&
           (added || (known->second.hops == message.hops && known->second.type == message.type));
  }
  if (message.kind == KernelMessage::kLink) {
    ports_by_index_.erase(message.id);
    // A link that has said nothing since the dump may have been in any state.
    const auto [known, added] = links_.try_emplace(message.id, IFF_UP | IFF_RUNNING);
    const uint32_t before = std::exchange(known->second, message.link_state);
    const bool lost = message.removed || (before & ~message.link_state) != 0;
    return !lost && !(left_out_dead_ && (added || before != message.link_state));
  }
  return message.kind != KernelMessage::kAddress || !(message.removed || left_out_dead_);
}

Task<bool> KernelMirror::ApplyMessages() {
  constexpr size_t kBatch = 1024;
  std::map<Identity, std::optional<Target>> batch;
  bool certain = true;
  for (size_t i = 0; i < kBatch && certain; ++i) {
    const StatusOr<Bytes> datagram = events_.Receive();
    if (datagram.ok() && datagram->empty()) break;
    const auto messages = datagram.ok() ? ParseNetlink(*datagram) : datagram.status();
    certain = messages.ok() && std::ranges::all_of(*messages, [&](const auto& message) {
                return Take(message, batch);
              });
  }
  if (!certain || batch.empty()) co_return certain;

  Stager stager(routes_, transactions_, true);
  for (const auto& [identity, target] : batch) Stage(stager, identity, target);
  stats_.changes += batch.size();
  co_return (co_await transactions_.Run(stager.change, Mode::kVolatile)).ok();
}

Task<> KernelMirror::Follow() {
  // Lets the kernel finish the change that it has just announced.
  constexpr std::chrono::milliseconds kSettle{50};
  while (true) {
    co_await routes_.loop.Readable(events_.descriptor());
    for (bool certain = co_await ApplyMessages(); !certain;) {
      co_await routes_.loop.Sleep(kSettle);
      const Status dumped = co_await Dump();
      certain = dumped.ok();
      if (certain || dumped.code() == StatusCode::kDataLoss) continue;
      LogError("cannot mirror table {}: {}", table_, Message(dumped));
      co_await routes_.loop.Sleep(std::chrono::seconds(5));
    }
  }
}

Task<Status> KernelMirror::Start(std::map<std::string, std::string> ports_by_linux_name) {
  ports_by_linux_name_ = std::move(ports_by_linux_name);
  Status dumped = co_await Dump();
  while (dumped.code() == StatusCode::kDataLoss) dumped = co_await Dump();
  if (dumped.ok()) routes_.loop.Spawn(Follow());
  co_return At(fmt::format("[kernel] table {}", table_), dumped);
}

}  // namespace roost
