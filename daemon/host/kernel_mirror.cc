// Following the messages. kernel_dump.cc has the dumps.
#include "daemon/host/kernel_mirror.h"

#include <net/if.h>

#include <algorithm>

#include "daemon/base/log.h"
#include "lib/base/memory.h"

namespace roost {

using std::chrono::milliseconds;

bool KernelMirror::IsMirrored(const KernelMessage& message) const {
  const IpAddress& address = message.prefix.address;
  return message.kind == KernelMessage::kRoute && message.id == table_ &&
         !(address.is_v6() && (address.IsLinkLocal() || address.IsMulticast()));
}

std::optional<Target> KernelMirror::TargetOf(const KernelMessage& message) {
  std::optional<KernelTargets::Followed> followed = targets_.Follow(message);
  if (!followed) return std::nullopt;
  if (followed->is_whole || message.removed) return std::move(followed->target);
  const Identity identity = {message.prefix, message.metric};
  if (memory::IsShort()) {
    ++starved_;
    return std::move(followed->target);
  }
  if (followed->target.nexthops.empty()) unfollowed_.insert(identity);
  // The paths that are left out may come and go one by one.
  if (message.hops.size() > 1 && message.prefix.is_v6()) doubled_.insert(identity);
  if (message.selective) selective_.insert(identity);
  return std::move(followed->target);
}

void KernelMirror::Set(const Identity& identity, const std::optional<Target>& target,
                       HeldGroups& groups) {
  const Status status = mirrored_.Set(identity, target, groups);
  if (status.ok()) return;
  const bool no_room = status.code() == StatusCode::kResourceExhausted;
  if (warnings_.Take(0.1, 5, Clock::now())) {
    LogWarning("the kernel route {} is {}: {}", identity.first,
               no_room ? "left out for now" : "unreachable", Message(status));
  }
  if (!no_room) {
    unfollowed_.insert(identity);
    if (!mirrored_.Set(identity, Target{RouteType::kUnreachable}, groups).ok()) ++starved_;
  } else if (starved_++ == 0) {
    groups_freed_ = routes_.groups.freed();
  }
}

bool KernelMirror::TakeRoute(const KernelMessage& message, std::optional<Target>& route) {
  const Identity identity = {message.prefix, message.metric};
  if (message.alone) {
    doubled_.erase(identity);
    unfollowed_.erase(identity);
    route = TargetOf(message);
    return true;
  }
  if (doubled_.contains(identity)) return false;
  const bool had_unfollowed = unfollowed_.erase(identity) != 0;
  if (had_unfollowed && !message.removed && !message.replaces) return false;
  const std::optional<Target> said = TargetOf(message);
  if (message.removed) {
    // An IPv6 message may name only some of the paths.
    if (route && said && message.prefix.is_v6() && !route->nexthops.empty()) {
      std::erase_if(route->nexthops, [&](const NextHop& hop) { return HasPath(*said, hop); });
      if (route->nexthops.size() == 1) route->nexthops[0].weight = 1;
      if (route->nexthops.empty()) route.reset();
      return true;
    }
    const bool certain = !route || route == said;
    route.reset();
    return certain;
  }
  const bool adds_paths =
      route && said && message.prefix.is_v6() && !route->nexthops.empty() &&
      std::ranges::all_of(route->nexthops, [&](const NextHop& hop) { return HasPath(*said, hop); });
  // Two IPv4 routes may differ only in what Roost does not keep.
  const bool certain =
      message.replaces || !route || (message.prefix.is_v6() && route == said) || adds_paths;
  route = said;
  return certain;
}

bool KernelMirror::Take(const KernelMessage& message, Batch& batch) {
  if (dumping_ && message.kind == KernelMessage::kRoute && message.prefix.is_v6())
    dumping_->ipv6_changed |= message.id == table_;
  if (IsMirrored(message)) {
    if (message.selective || selective_.contains({message.prefix, message.metric})) return false;
    const auto [route, added] = batch.try_emplace({message.prefix, message.metric});
    if (added) route->second = mirrored_.Find(route->first);
    if (dumping_) {
      MarkSeen(route->first);
      std::vector<KernelMessage>& messages = dumping_->messages[route->first];
      constexpr size_t kMostKept = 256;
      const bool said_all = !message.alone && !messages.empty() && messages.front().alone;
      needs_dump_ |= messages.size() == kMostKept;
      if (!said_all && (message.alone || message.replaces || messages.size() == kMostKept))
        messages.clear();
      if (!said_all) messages.push_back(message);
    }
    return TakeRoute(message, route->second);
  }
  if (message.kind == KernelMessage::kNextHop) {
    const auto [known, added] = targets_.objects.try_emplace(message.id, message);
    return !message.removed &&
           (added || (known->second.hops == message.hops && known->second.type == message.type));
  }
  // A dump may be about to show a path as dead that has just come to life.
  const bool may_revive = targets_.left_out_dead || dumping_;
  if (message.kind == KernelMessage::kLink) {
    targets_.ForgetNames();
    // A link that has said nothing yet may have been in any state.
    const auto [known, added] = links_.try_emplace(message.id, IFF_UP | IFF_RUNNING);
    const uint32_t before = std::exchange(known->second, message.link_state);
    if (message.removed) links_.erase(known);
    const bool lost = message.removed || (before & ~message.link_state) != 0;
    return !lost && !(may_revive && (added || before != message.link_state));
  }
  return message.kind != KernelMessage::kAddress || !(message.removed || may_revive);
}

// A new subscription forgets the messages from before a gap.
Status KernelMirror::Subscribe() {
  ASSIGN_OR_RETURN(NetlinkSocket socket, NetlinkSocket::Open());
  RETURN_IF_ERROR(socket.Subscribe(NetlinkSocket::Topic::kRoutes));
  events_ = std::move(socket);
  links_.clear();
  return OkStatus();
}

Task<> KernelMirror::TakeMessages() {
  constexpr size_t kBatch = 1024;
  Batch batch;
  for (size_t i = 0; i < kBatch; ++i) {
    const StatusOr<Bytes> datagram = events_.Receive();
    messages_wait_ = !datagram.ok() || !datagram->empty();
    if (!messages_wait_) break;
    const auto messages = datagram.ok() ? ParseNetlink(*datagram) : datagram.status();
    if (!messages.ok()) {
      needs_dump_ = true;
      if (dumping_) dumping_->whole = false;
      // Failing that, read past the old ones.
      if (!Subscribe().ok()) {
        while (!events_.Receive().value_or(Bytes()).empty()) continue;
      }
      break;
    }
    for (const KernelMessage& message : *messages) needs_dump_ |= !Take(message, batch);
  }
  changes_ += batch.size();

  HeldGroups groups(routes_.groups, Fit::kRequired);
  size_t announced = 0;
  for (const auto& [identity, target] : batch) {
    if (!target) continue;
    Set(identity, target, groups);
    ++announced;
    co_await routes_.loop.urgent().Step(identity.first.length < 12 ? Pacer::kMany : 1);
  }
  // A lookup that passed a place before its new route came must not find the old one gone.
  if (announced != 0 && announced != batch.size()) co_await transactions_.WaitForWorkers();
  for (const auto& [identity, target] : batch) {
    if (!target) Set(identity, target, groups);
    co_await routes_.loop.urgent().Step(identity.first.length < 12 ? Pacer::kMany : 1);
  }
  routes_.reclaimer.Poll();
}

Task<> KernelMirror::FollowFor(Clock::duration duration) {
  const Clock::time_point end = Clock::now() + duration;
  while (Clock::now() < end) {
    co_await routes_.loop.Readable(events_.descriptor(), end - Clock::now());
    co_await TakeMessages();
  }
}

Task<> KernelMirror::Follow() {
  // Lets the kernel finish the change that it has just announced.
  constexpr milliseconds kSettle{20};
  constexpr milliseconds kRetry{250};
  while (true) {
    if (!needs_dump_) {
      co_await routes_.loop.Readable(events_.descriptor(), kRetry);
      co_await TakeMessages();
    }
    // Memory may return with no sign, so there is a slow retry too.
    const int rests = routes_.groups.freed() != groups_freed_ ? 1 : 10;
    needs_dump_ |= starved_ != 0 && Clock::now() - dumped_ > rests * (kRetry + 2 * dump_took_);
    if (!needs_dump_) continue;
    co_await FollowFor(kSettle);
    const Status dumped = co_await Dump();
    if (dumped.ok()) continue;
    LogError("cannot mirror table {}: {}", table_, Message(dumped));
    co_await FollowFor(std::chrono::seconds(5));
  }
}

Task<> KernelMirror::SumUp() {
  while (true) {
    const Tally tally = mirrored_.TakeTally();
    const bool changed = tally.added + tally.changed + tally.removed != 0;
    if (changed) LogInfo("mirrored routes of kernel table {}: {}", table_, tally);
    co_await routes_.loop.Sleep(std::chrono::seconds(changed ? 5 : 1));
  }
}

Task<Status> KernelMirror::Start() {
  Status status = Subscribe();
  if (status.ok()) status = co_await Dump();
  if (status.ok()) routes_.loop.Spawn(Follow());
  if (status.ok()) routes_.loop.Spawn(SumUp());
  co_return At(fmt::format("[kernel] table {}", table_), status);
}

}  // namespace roost
