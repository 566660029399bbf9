// Mirrors a Linux routing table under the tag "kernel".
//
// It subscribes, dumps, replaces the tag with the dump, and then follows the messages. Whenever the
// messages cannot tell the whole story it dumps again: after the kernel has dropped some, and after
// a link, an address or a next-hop object has gone, since routes then vanish without a word.
// Dead paths come to life as silently, with a link or an address.
#pragma once

#include <map>
#include <optional>
#include <set>

#include "daemon/host/netlink_socket.h"
#include "daemon/tables/route_change.h"
#include "lib/formats/routes/netlink.h"

namespace roost {

class KernelMirror {
 public:
  struct Stats {
    uint64_t dumps = 0;
    uint64_t changes = 0;
    uint64_t skipped = 0;  // Routes that Roost cannot follow, since the last dump began.
  };

  KernelMirror(uint32_t table, const Interfaces& interfaces, Routes& routes,
               Transactions& transactions)
      : table_(table), interfaces_(interfaces), routes_(routes), transactions_(transactions) {}

  // Returns once the table is mirrored, and goes on following it.
  Task<Status> Start(std::map<std::string, std::string> ports_by_linux_name);

  const Stats& stats() const { return stats_; }

 private:
  using Identity = std::pair<IpPrefix, uint32_t>;

  // Remembers the last target, which most routes share with their neighbours.
  struct Stager {
    Stager(Routes& routes, Transactions& transactions, bool piecemeal)
        : change(routes, transactions, {.own_tags = true, .piecemeal = piecemeal}) {}

    RouteChange change;
    std::optional<std::pair<RouteAttributes, RouteChange::Shared>> last;
  };

  Task<> Follow();
  Task<Status> Dump();
  Task<Status> ReadDump(NetlinkSocket& socket, Stager& stager);

  // These give false if a dump is needed.
  Task<bool> ApplyMessages();
  bool Take(const KernelMessage& message, std::map<Identity, std::optional<Target>>& batch);
  bool TakeRoute(const KernelMessage& message, std::optional<Target>& route);

  std::optional<Target> Mirrored(const Identity& identity) const;
  std::optional<Target> TargetOf(const KernelMessage& message);
  bool AddHops(const KernelMessage& message, uint32_t weight, int depth, Target& target);
  const std::string& PortOf(uint32_t interface);
  void Stage(Stager& stager, const Identity& identity, const std::optional<Target>& target);

  uint32_t table_;
  const Interfaces& interfaces_;
  Routes& routes_;
  Transactions& transactions_;
  NetlinkSocket events_;
  std::map<std::string, std::string> ports_by_linux_name_;
  std::map<uint32_t, std::string> ports_by_index_;
  std::map<uint32_t, KernelMessage> objects_;
  std::map<uint32_t, uint32_t> links_;  // Their states.
  bool left_out_dead_ = false;          // A path that may come to life.
  std::set<Identity> doubled_;          // Linux has several routes with this prefix and metric.
  std::set<Identity> unfollowed_;       // Linux has a route here that Roost has left out.
  Stats stats_;
};

}  // namespace roost
