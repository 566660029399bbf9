#include "tools/bench/route_input.h"

#include <absl/container/btree_map.h>

#include <algorithm>

#include "lib/formats/routes/bgp_view.h"
#include "lib/synthetic/generate.h"

namespace roost::bench {
namespace {

StatusOr<std::vector<RouteRecord>> ReadRecords(const std::string& file) {
  ASSIGN_OR_RETURN(const auto input, Input::Open(file));
  BgpView view;
  return ReadAllRoutes(*input, view);
}

template <typename Family>
void KeepDistinct(RouteList<Family>& table) {
  std::ranges::stable_sort(table, {}, &NumberedRoute<Family>::prefix);
  table.erase(std::ranges::unique(table, {}, &NumberedRoute<Family>::prefix).begin(), table.end());
}

GroupId AnyHop(Random& random) { return 1 + random.Below(kNextHops); }

}  // namespace

StatusOr<PerFamily<RouteList>> ReadTables(const std::vector<std::string>& files) {
  PerFamily<RouteList> tables;
  Random random(1);
  for (const std::string& file : files) {
    ASSIGN_OR_RETURN(const std::vector<RouteRecord> records, ReadRecords(file));
    if (records.empty()) return Invalid("{}: there are no routes in it", file);
    for (const RouteRecord& record : records) {
      if (record.kind == RouteRecord::kWithdraw) continue;
      WithFamily(record.route.prefix.is_v6(), [&](auto family) {
        tables[family].push_back({record.route.prefix.As(family), AnyHop(random)});
      });
    }
  }
  ForBothFamilies([&]<typename Family>(Family family) {
    const size_t generated = !files.empty() ? 0 : Family::kIsV6 ? 240'000 : 1'000'000;
    for (const auto& prefix : synthetic::InternetLikePrefixes<Family>(generated, random))
      tables[family].push_back({prefix, AnyHop(random)});
    KeepDistinct(tables[family]);
  });
  return tables;
}

template <typename Family>
StatusOr<RouteList<Family>> ReadUpdates(const std::string& file, const RouteList<Family>& table) {
  Random random(2);
  RouteList<Family> wanted;
  if (!file.empty()) {
    ASSIGN_OR_RETURN(const std::vector<RouteRecord> records, ReadRecords(file));
    for (const RouteRecord& record : records) {
      if (record.route.prefix.is_v6() != Family::kIsV6) continue;
      wanted.push_back({record.route.prefix.As<Family>(), record.kind != RouteRecord::kWithdraw});
    }
  }
  constexpr size_t kRounds = 350;
  constexpr size_t kAbsentAtOnce = 1000;
  for (size_t round = wanted.empty() ? 0 : kRounds; round < kRounds; ++round) {
    for (size_t i = 0; i < kAbsentAtOnce; ++i)
      wanted.push_back({table[random.Below(table.size())].prefix, kNoRoute});
    for (size_t i = 0; i < kAbsentAtOnce; ++i)
      wanted.push_back({wanted[wanted.size() - kAbsentAtOnce].prefix, 1});
  }

  absl::btree_map<Prefix<Family>, GroupId> hops;
  for (const auto& [prefix, hop] : table) hops.emplace_hint(hops.end(), prefix, hop);
  RouteList<Family> updates;
  for (const auto& [prefix, announced] : wanted) {
    GroupId& hop = hops[prefix];
    const GroupId next =
        announced == kNoRoute ? kNoRoute : 1 + (hop + random.Below(kNextHops - 1)) % kNextHops;
    if (std::exchange(hop, next) != next) updates.push_back({prefix, next});
  }
  return updates;
}

// Hosts, point-to-point links and LANs, in 2,000 sites that lie within the table's routes.
template <typename Family>
RouteList<Family> WithHostRoutes(RouteList<Family> table) {
  constexpr size_t kHosts = 200'000;
  Random random(3);
  std::vector<Address<Family>> sites(2000);
  for (auto& site : sites)
    site = synthetic::AddressIn(table[random.Below(table.size())].prefix, random);
  for (const size_t goal = table.size() + kHosts; table.size() < goal; KeepDistinct(table)) {
    for (size_t missing = goal - table.size(); missing > 0; --missing) {
      const uint32_t kind = random.Below(4);
      const bool is_lan = Family::kIsV6 && kind == 0;
      const auto site =
          Prefix<Family>::Of(sites[random.Below(sites.size())], is_lan ? 56 : Family::kBits - 10);
      table.push_back({Prefix<Family>::Of(synthetic::AddressIn(site, random),
                                          is_lan ? 64 : Family::kBits - (kind == 1)),
                       AnyHop(random)});
    }
  }
  return table;
}

template <typename Family>
PageArray<Address<Family>> AddressesInside(const RouteList<Family>& table) {
  Random random(4);
  PageArray<Address<Family>> addresses(kQueries);
  for (size_t i = 0; i < kQueries; ++i)
    addresses[i] = synthetic::AddressIn(table[random.Below(table.size())].prefix, random);
  return addresses;
}

template StatusOr<RouteList<Ipv4>> ReadUpdates(const std::string&, const RouteList<Ipv4>&);
template StatusOr<RouteList<Ipv6>> ReadUpdates(const std::string&, const RouteList<Ipv6>&);
template RouteList<Ipv4> WithHostRoutes(RouteList<Ipv4>);
template RouteList<Ipv6> WithHostRoutes(RouteList<Ipv6>);
template PageArray<Address<Ipv4>> AddressesInside(const RouteList<Ipv4>&);
template PageArray<Address<Ipv6>> AddressesInside(const RouteList<Ipv6>&);

}  // namespace roost::bench
