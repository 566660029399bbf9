// Mirrors a Linux routing table under the tag "kernel".
//
// It subscribes, dumps, withdraws what the dump lacked, and follows the messages, during a dump
// too. Whenever the messages cannot tell the whole story it dumps again: after the kernel has
// dropped some, and after a link, an address or a next-hop object has gone, since routes then
// vanish without a word. Dead paths come to life as silently, with a link or an address. A dump
// also brings back the routes for which there was no room.
#pragma once

#include <absl/container/btree_map.h>
#include <absl/container/btree_set.h>

#include <map>
#include <optional>
#include <vector>

#include "daemon/host/kernel_targets.h"
#include "daemon/host/mirrored_routes.h"
#include "daemon/host/netlink_socket.h"
#include "lib/base/token_bucket.h"

namespace roost {

class KernelMirror {
 public:
  struct Stats {
    uint64_t dumps = 0;
    uint64_t changes = 0;
    uint64_t skipped = 0;  // Routes that Roost cannot follow, or has no room for.
  };

  KernelMirror(uint32_t table, KernelTargets targets, Routes& routes, Transactions& transactions,
               TagId tag)
      : table_(table),
        targets_(std::move(targets)),
        routes_(routes),
        transactions_(transactions),
        mirrored_(routes, transactions, tag) {}

  // Returns once the table is mirrored, and goes on following it.
  Task<Status> Start();

  // Call as soon as the interfaces have changed.
  void FollowInterfaces() {
    targets_.ForgetNames();
    needs_dump_ = true;
  }

  Stats stats() const { return {dumps_, changes_, unfollowed_.size() + starved_}; }

 private:
  using Identity = MirroredRoutes::Identity;
  using Batch = std::map<Identity, std::optional<Target>>;

  template <typename Family>
  using Keys = absl::btree_set<RouteKey<Family>>;

  // What is known only while a dump runs.
  struct Dumping {
    PerFamily<Keys> seen;

    // The messages for each route since the dump began, which may be older or newer than its entry.
    absl::btree_map<Identity, std::vector<KernelMessage>> messages;

    std::optional<KernelMessage> previous;  // The last entry.
    bool found_new = false;                 // A route that had not been seen.
    bool ipv6_changed = false;
    bool whole = true;  // What it has not seen is gone.
  };

  // In kernel_mirror.cc: following the messages.
  Task<> Follow();
  Task<> SumUp();
  Task<> FollowFor(Clock::duration duration);
  Task<> TakeMessages();
  Status Subscribe();

  // These give false if a dump is needed.
  bool Take(const KernelMessage& message, Batch& batch);
  bool TakeRoute(const KernelMessage& message, std::optional<Target>& route);

  bool IsMirrored(const KernelMessage& message) const;
  std::optional<Target> TargetOf(const KernelMessage& message);
  void Set(const Identity& identity, const std::optional<Target>& target, HeldGroups& groups);

  // In kernel_dump.cc.
  Task<Status> Dump();
  Task<Status> DumpAll();
  Task<Status> ReadDump(int family, size_t datagram_size);
  void TakeEntry(const KernelMessage& entry, HeldGroups& groups);
  bool MarkSeen(const Identity& identity);
  template <typename Family>
  Task<> Sweep();

  uint32_t table_;
  KernelTargets targets_;
  Routes& routes_;
  Transactions& transactions_;
  MirroredRoutes mirrored_;
  NetlinkSocket events_;
  std::map<uint32_t, uint32_t> links_;    // Their states.
  absl::btree_set<Identity> doubled_;     // Linux has more with this prefix and metric than Roost.
  absl::btree_set<Identity> selective_;   // One of those is only for some packets.
  absl::btree_set<Identity> unfollowed_;  // Roost cannot follow it, and has made it unreachable.
  std::optional<Dumping> dumping_;
  bool needs_dump_ = false;
  bool messages_wait_ = false;  // The last batch was full.

  uint64_t starved_ = 0;       // Routes that found no room, since the last dump began.
  uint64_t groups_freed_ = 0;  // When the first of them did.
  Clock::time_point dumped_;
  Clock::duration dump_took_{};
  uint64_t dumps_ = 0;
  uint64_t changes_ = 0;
  TokenBucket warnings_;
};

}  // namespace roost
