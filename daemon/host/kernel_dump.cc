// The mirror's dumps. Each entry is applied as it comes, and the messages go on meanwhile.
#include <sys/socket.h>

#include <cerrno>
#include <cstring>

#include "daemon/host/kernel_mirror.h"
#include "lib/base/memory.h"

namespace roost {

// Returns whether that is news.
bool KernelMirror::MarkSeen(const Identity& identity) {
  return dumping_->whole && WithFamily(identity.first.is_v6(), [&]<typename Family>(Family family) {
           Keys<Family>& seen = dumping_->seen[family];
           const size_t before = seen.size();
           seen.insert(seen.end(),
                       mirrored_.KeyOf<Family>(identity));  // A dump is mostly in order.
           return seen.size() != before;
         });
}

void KernelMirror::TakeEntry(const KernelMessage& entry, HeldGroups& groups) {
  const Identity identity = {entry.prefix, entry.metric};
  const auto since = dumping_->messages.find(identity);
  const bool changed = since != dumping_->messages.end();
  if (changed && since->second.front().alone) return;  // The messages have said all.

  // Of several routes with one prefix and metric, Linux lists first the one that it uses.
  std::optional<KernelMessage>& previous = dumping_->previous;
  if (previous && Identity(previous->prefix, previous->metric) == identity) {
    if (previous->hops == entry.hops && previous->type == entry.type && entry.prefix.is_v6())
      return;
    doubled_.insert(identity);
    needs_dump_ |= changed;
    return;
  }
  previous = entry;
  doubled_.erase(identity);
  selective_.erase(identity);
  unfollowed_.erase(identity);
  std::optional<Target> target = TargetOf(entry);
  for (size_t i = 0; changed && i < since->second.size(); ++i)
    needs_dump_ |= !TakeRoute(since->second[i], target);
  const uint64_t starved = starved_;
  Set(identity, target, groups);
  // A route that found no room needs no mark, unless its withdrawal failed too.
  if (starved_ == starved || mirrored_.Find(identity)) dumping_->found_new |= MarkSeen(identity);
}

// AF_UNSPEC stands for the next-hop objects.
Task<Status> KernelMirror::ReadDump(int family, size_t datagram_size) {
  CO_ASSIGN_OR_RETURN(NetlinkSocket socket, NetlinkSocket::Open());
  CO_RETURN_IF_ERROR(family == AF_UNSPEC ? socket.RequestNextHops()
                                         : socket.RequestRoutes(family, table_));
  dumping_->previous.reset();
  while (true) {
    CO_ASSIGN_OR_RETURN(const Bytes datagram, socket.Receive(datagram_size));
    if (datagram.empty()) co_await routes_.loop.Readable(socket.descriptor());
    CO_ASSIGN_OR_RETURN(const std::vector<KernelMessage> entries, ParseNetlink(datagram));
    // A route in a message may name an object that is yet to be read.
    if (family != AF_UNSPEC) co_await TakeMessages();
    if (memory::IsShort()) {
      ++starved_;
      dumping_.emplace(Dumping{.whole = false});
      co_return OkStatus();
    }
    HeldGroups groups(routes_.groups, Fit::kRequired);
    for (const KernelMessage& entry : entries) {
      if (entry.interrupted) {
        dumping_->whole = false;
        needs_dump_ = true;
      }
      if (entry.kind == KernelMessage::kEnd) {
        // The table may not exist yet, and the kernel may lack IPv6 or next-hop objects.
        const bool fine = entry.error == 0 || entry.error == ENOENT || entry.error == EOPNOTSUPP ||
                          entry.error == EAFNOSUPPORT;
        co_return fine ? OkStatus() : Failed("the dump failed: {}", std::strerror(entry.error));
      }
      if (entry.kind == KernelMessage::kNextHop) targets_.objects[entry.id] = entry;
      if (IsMirrored(entry)) TakeEntry(entry, groups);
    }
    co_await routes_.loop.urgent().Step(Pacer::kMany);
  }
}

template <typename Family>
Task<> KernelMirror::Sweep() {
  co_await transactions_.WaitForWorkers();
  const auto is_gone = [&](const Identity& identity) {
    return dumping_->whole && identity.first.is_v6() == Family::kIsV6 &&
           !dumping_->seen[Family{}].contains(mirrored_.KeyOf<Family>(identity));
  };
  absl::erase_if(doubled_, is_gone);
  absl::erase_if(selective_, is_gone);
  absl::erase_if(unfollowed_, is_gone);

  std::vector<Identity> gone;
  const auto look = [&](const RouteKey<Family>& key, GroupId /*group*/) {
    if (key.tag == mirrored_.tag() && is_gone({key.prefix, key.metric}))
      gone.emplace_back(key.prefix, key.metric);
    return true;
  };
  HeldGroups groups(routes_.groups, Fit::kRequired);
  for (std::optional next = RouteKey<Family>{}; next; gone.clear()) {
    next = routes_.ribs[Family{}].ListSome(*next, 8 * Pacer::kMany, look);
    for (const Identity& identity : gone) Set(identity, std::nullopt, groups);
    co_await TakeMessages();
    co_await routes_.loop.urgent().Step(Pacer::kMany);
  }
  dumping_->seen[Family{}].clear();
}

Task<Status> KernelMirror::DumpAll() {
  targets_.objects.clear();
  CO_RETURN_IF_ERROR(co_await ReadDump(AF_UNSPEC, NetlinkSocket::kLargest));
  CO_RETURN_IF_ERROR(co_await ReadDump(AF_INET, NetlinkSocket::kLargest));
  co_await Sweep<Ipv4>();

  // Linux resumes an IPv6 dump by counting routes, so it skips some, unflagged, where others have
  // come and gone between two datagrams. Then the dump is repeated, cut in other places, until two
  // in a row show nothing new.
  constexpr int kMostRounds = 8;
  for (int round = 0, barren = 0; round < kMostRounds && barren < 2; ++round) {
    dumping_->found_new = dumping_->ipv6_changed = false;
    CO_RETURN_IF_ERROR(co_await ReadDump(AF_INET6, 32'000 - 2'100 * round));
    if (!dumping_->ipv6_changed && !messages_wait_) break;
    barren = dumping_->found_new ? 0 : barren + 1;
  }
  co_await Sweep<Ipv6>();
  co_return OkStatus();
}

Task<Status> KernelMirror::Dump() {
  const Clock::time_point start = Clock::now();
  ++dumps_;
  needs_dump_ = false;
  starved_ = 0;
  targets_.left_out_dead = false;
  targets_.ForgetNames();
  dumping_.emplace(Dumping());
  const Status status = co_await DumpAll();
  dumping_.reset();
  needs_dump_ |= !status.ok();
  dumped_ = Clock::now();
  dump_took_ = dumped_ - start;
  co_return status;
}

}  // namespace roost
