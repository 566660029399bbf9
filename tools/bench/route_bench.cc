#include "lib/route/rib.h"
#include "lib/synthetic/generate.h"
#include "tools/bench/route_peer.h"

namespace roost::bench {
namespace {

template <typename Family>
class RouteBench {
 public:
  RouteBench(Session& session, const RouteList<Family>& table, RteFib<Family> peer)
      : session_(session),
        table_(table),
        peer_(std::move(peer)),
        fib_(reclaimer_, session.isa),
        rib_(fib_, tags_, states_) {
    rib_.Rebuild([&] {
      for (const auto& route : table) rib_.SetDraft({route.prefix, 0, Tags::kConnected}, route.hop);
    });
    reclaimer_.Poll();
  }

  static std::string Name(std::string_view work) {
    return fmt::format("route{}/{}", Family::kIsV6 ? 6 : 4, work);
  }

  static Status Run(Session& session, const RouteList<Family>& table, std::string_view suffix) {
    const std::string inside = Name("inside") + std::string(suffix);
    const std::string uniform = Name("uniform") + std::string(suffix);
    const bool wants_uniform = !Family::kIsV6 && session.Wants(uniform);
    const bool wants_updates = suffix.empty() && session.Wants(Name("update"));
    if (!session.Wants(inside) && !wants_uniform && !wants_updates) return OkStatus();

    const RouteList<Family> routes = suffix.empty() ? table : WithHostRoutes(table);
    ASSIGN_OR_RETURN(RteFib<Family> peer, RteFib<Family>::Build(routes, wants_updates));
    const auto bench = std::make_unique<RouteBench>(session, routes, std::move(peer));
    if (session.Wants(inside)) RETURN_IF_ERROR(bench->Lookups(inside, AddressesInside(routes)));
    if (wants_uniform) {
      Random random(5);
      const PageArray<Address<Family>> addresses(kQueries);
      for (size_t i = 0; i < kQueries; ++i) addresses[i] = synthetic::AnyAddress<Family>(random);
      RETURN_IF_ERROR(bench->Lookups(uniform, addresses));
    }
    return wants_updates ? bench->Updates() : OkStatus();
  }

 private:
  void Set(const NumberedRoute<Family>& route) {
    rib_.Set({route.prefix, 0, Tags::kConnected}, route.hop);
  }

  // Both sides write two bytes for each query. The peer's own eight stay in cache.
  struct Sides {
    Sides(const RouteBench& bench, const PageArray<Address<Family>>& addresses) {
      for (size_t i = 0; i < kQueries; ++i) queries[i] = RteFib<Family>::QueryOf(addresses[i]);
      contenders = {InBursts("Roost", kQueries,
                             [&](size_t i) {
                               bench.fib_.Lookup({Fetching(&addresses[i]), kBurst}, &ours[i]);
                             }),
                    InBursts(RteFib<Family>::kName, kQueries, [&](size_t i) {
                      uint64_t hops[kBurst];
                      Fetching(&queries[i]);
                      bench.peer_.Lookup(&queries[i], hops, kBurst);
                      std::copy_n(hops, kBurst, &theirs[i]);
                    })};
    }

    PageArray<typename RteFib<Family>::Query> queries{kQueries};
    PageArray<GroupId> ours{kQueries};
    PageArray<GroupId> theirs{kQueries};
    std::vector<Contender> contenders;
  };

  Status Lookups(const std::string& name, const PageArray<Address<Family>>& addresses) {
    Sides sides(*this, addresses);
    sides.contenders.push_back(Floor(fib_.lookup_bytes(), 2, kQueries));
    Result result = Race(name, kQueries, sides.contenders);
    RETURN_IF_ERROR(CheckSame(name, sides.ours, sides.theirs));
    double total = 0;
    int worst = 0;
    for (size_t i = 0; i < kQueries; ++i) {
      const int lines = fib_.LinesRead(addresses[i]);
      total += lines;
      worst = std::max(worst, lines);
    }
    session_.report(result.Note("routes", table_.size())
                        .Note("lookup_bytes", fib_.lookup_bytes())
                        .Note("lines_mean", total / kQueries)
                        .Note("lines_worst", worst));
    return OkStatus();
  }

  // Each run takes the next part of the updates. Roost's time covers both its tables, and
  // reclaiming after every update.
  Status Updates() {
    ASSIGN_OR_RETURN(const RouteList<Family> updates, ReadUpdates(session_.updates, table_));
    const size_t part = updates.size() / kRuns;
    if (part == 0) return Invalid("{}: it has too few updates", session_.updates);
    auto our_next = updates.begin();
    auto their_next = updates.begin();
    size_t refused = 0;
    const auto ours = [&] {
      for (size_t i = 0; i < part; ++i, reclaimer_.Poll()) Set(*our_next++);
    };
    const auto theirs = [&] {
      for (size_t i = 0; i < part; ++i) refused += !peer_.Set(*their_next++);
    };
    Result result = Race(Name("update"), part,
                         {{"Roost", [&] { return Seconds(ours); }},
                          {RteFib<Family>::kName, [&] { return Seconds(theirs); }}});
    if (refused != 0) return Failed("{}: the peer refused {} updates", result.name, refused);

    const PageArray<Address<Family>> addresses = AddressesInside(updates);
    const Sides sides(*this, addresses);
    for (const Contender& side : sides.contenders) side.run();
    RETURN_IF_ERROR(CheckSame(result.name, sides.ours, sides.theirs));
    session_.report(result.Note("updates", part * kRuns));
    return OkStatus();
  }

  Session& session_;
  const RouteList<Family>& table_;
  RteFib<Family> peer_;
  Reclaimer reclaimer_;
  Tags tags_;
  GroupStates states_;
  Fib<Family> fib_;
  Rib<Family> rib_;
};

}  // namespace

Status BenchRoutes(Session& session) {
  ASSIGN_OR_RETURN(const PerFamily<RouteList> tables, ReadTables(session.files));
  for (const std::string_view suffix : {"", "+hosts"}) {
    if (!tables.v4.empty()) RETURN_IF_ERROR(RouteBench<Ipv4>::Run(session, tables.v4, suffix));
    if (!tables.v6.empty()) RETURN_IF_ERROR(RouteBench<Ipv6>::Run(session, tables.v6, suffix));
  }
  return OkStatus();
}

}  // namespace roost::bench
