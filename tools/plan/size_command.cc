// What a daemon needs for so many flows and these routes. The routes are built with the daemon's
// own code, and measured.
#include <malloc.h>

#include "lib/base/footprint.h"
#include "lib/base/memory_limits.h"
#include "lib/base/text.h"
#include "lib/classify/flow_table.h"
#include "lib/formats/routes/bgp_view.h"
#include "lib/route/rib.h"
#include "tools/plan/plan.h"

namespace roost::plan {
namespace {

// A daemon with nothing loaded, as measured, and what each af_packet port adds: its ring and its
// share of the buffers.
constexpr uint64_t kIdleBytes = 110'000'000;
constexpr uint64_t kPortBytes = 7'000'000;

// A NIC's queues hold more buffers, and DPDK has them on huge pages.
constexpr size_t kSharedBuffers = 20'480;
constexpr size_t kBuffersEachQueue = 5120;

struct RouteSizes {
  uint64_t count = 0;
  uint64_t lookup_bytes = 0;
  uint64_t bytes = 0;  // Beyond those of empty tables.
};

StatusOr<RouteSizes> MeasureRoutes(const std::vector<std::string>& files) {
  Reclaimer reclaimer;
  const Tags tags;
  const GroupStates states;
  const auto fibs = std::make_unique<PerFamily<Fib>>(std::in_place, reclaimer, BestIsa());
  PerFamily<Rib> ribs(std::in_place, *fibs, tags, states);
  const auto rebuild = [&](const std::function<Status()>& change) {
    Status status;
    ribs.v4.Rebuild([&] { ribs.v6.Rebuild([&] { status = change(); }); });
    reclaimer.Poll();
    malloc_trim(0);
    return status;
  };
  RETURN_IF_ERROR(rebuild(OkStatus));
  const uint64_t before = ResidentMemory();

  RETURN_IF_ERROR(rebuild([&] {
    BgpView view;
    for (const std::string& file : files) {
      ASSIGN_OR_RETURN(const auto input, Input::Open(file));
      ASSIGN_OR_RETURN(const auto reader, OpenRoutes(*input, view));
      std::vector<RouteRecord> records;
      for (bool more = true; more;) {
        ASSIGN_OR_RETURN(more, reader->Read(records));
        for (const auto& [route, kind, line, seconds] : records) {
          // Only whether neighbouring routes share their next hop matters.
          const auto& hops = route.target.nexthops;
          const size_t kind_of_hop = hops.empty() || !hops[0].via
                                         ? static_cast<size_t>(route.target.type)
                                         : std::hash<std::string>()(ToString(*hops[0].via));
          const GroupId group = 1 + kind_of_hop % (kGroupIds - 1);
          const GroupId set = kind == RouteRecord::kWithdraw ? kNoRoute : group;
          WithFamily(route.prefix.is_v6(), [&, &route = route](auto family) {
            ribs[family].SetDraft({route.prefix.As(family), route.metric, 0}, set);
          });
        }
      }
    }
    return OkStatus();
  }));
  return RouteSizes{ribs.v4.census().routes + ribs.v6.census().routes,
                    fibs->v4.lookup_bytes() + fibs->v6.lookup_bytes(),
                    std::max(ResidentMemory(), before) - before};
}

}  // namespace

Status RunSize(const Arguments& arguments) {
  cuckoo::Options options;
  const std::string family = arguments.Get("--family", "ipv4");
  if (family != "ipv4" && family != "ipv6" && family != "both")
    return Invalid("--family takes ipv4, ipv6 or both");
  ASSIGN_OR_RETURN(const uint64_t flows, arguments.Number("--flows", 1, UINT64_MAX, 1'000'000));
  if (flows > kMostFlows)
    return Exhausted("{} flows need more memory than a table can have; the most is {}",
                     WithCommas(flows), WithCommas(kMostFlows));
  ASSIGN_OR_RETURN(const uint64_t ports, arguments.Number("--ports", 1, 32, 2));
  ASSIGN_OR_RETURN(const uint64_t workers, arguments.Number("--workers", 1, 120, 1));
  ASSIGN_OR_RETURN(options.max_moves,
                   arguments.Number("--max-moves", 0, cuckoo::kMostMoves, options.max_moves));
  const uint64_t v4_bytes = FlowTableBytes<Ipv4>(flows, options);
  const uint64_t v6_bytes = FlowTableBytes<Ipv6>(flows, options);
  if (v4_bytes + v6_bytes > AvailableMemory() && !arguments.Has("--elsewhere")) {
    return Exhausted(
        "the tables for {} flows need {} of memory, and this machine has {} free; --elsewhere "
        "plans for another",
        WithCommas(flows), HumanBytes(v4_bytes + v6_bytes), HumanBytes(AvailableMemory()));
  }
  ASSIGN_OR_RETURN(const RouteSizes routes, MeasureRoutes(arguments.All("--routes")));

  // A family's table takes memory only as it is written, but reserves huge pages from the start. A
  // load builds a second copy of what it changes.
  const uint64_t flow_bytes = (family != "ipv6" ? v4_bytes : 0) + (family != "ipv4" ? v6_bytes : 0);
  const uint64_t base = kIdleBytes + ports * workers * kPortBytes;
  const uint64_t total = base + flow_bytes + routes.bytes;
  const uint64_t huge = DpdkMemoryFor(kSharedBuffers + ports * workers * kBuffersEachQueue, 2176) +
                        2 * (v4_bytes + v6_bytes + 2 * routes.lookup_bytes) + 16 * kHugePage;
  const uint64_t pages = (huge + kHugePage - 1) / kHugePage;
  std::string config = fmt::format("[flows]\ncapacity = {}\n", flows);
  if (arguments.Has("--max-moves")) config += fmt::format("max_moves = {}\n", options.max_moves);

  if (arguments.json()) {
    fmt::print("{}\n", Dump({{"memory_bytes", total},
                             {"base_bytes", base},
                             {"flow_bytes", flow_bytes},
                             {"route_bytes", routes.bytes},
                             {"route_lookup_bytes", routes.lookup_bytes},
                             {"routes", routes.count},
                             {"huge_pages", pages},
                             {"config", config}}));
    return OkStatus();
  }
  const auto row = [](const std::string& what, uint64_t bytes) {
    fmt::print("# {:<46} {:>9}\n", what, HumanBytes(bytes));
  };
  row(fmt::format("{} flows ({})", WithCommas(flows), family), flow_bytes);
  row(fmt::format("{} routes, of which workers read {}", WithCommas(routes.count),
                  HumanBytes(routes.lookup_bytes)),
      routes.bytes);
  row("the daemon, its ports and buffers", base);
  row("memory in all", total);
  fmt::print(
      "#\n# Huge pages are optional. To have everything on them, loads included: sysctl "
      "vm.nr_hugepages={}\n\n{}",
      pages, config);
  return OkStatus();
}

}  // namespace roost::plan
