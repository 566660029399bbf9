// DPDK's route tables, with the smallest next-hop size that holds the routes, on their default
// lookup, which is the widest that EAL allows.
#pragma once

#include <rte_fib.h>
#include <rte_fib6.h>

#include <memory>

#include "tools/bench/peer_heap.h"
#include "tools/bench/route_input.h"

namespace roost::bench {

template <typename Family>
class RteFib {
 public:
  // As its lookup takes an address.
  using Query = std::conditional_t<Family::kIsV6, Address<Ipv6>, uint32_t>;
  static constexpr const char* kName = Family::kIsV6 ? "rte_fib6" : "rte_fib";

  static Query QueryOf(const Address<Family>& address) {
    if constexpr (Family::kIsV6) {
      return address;
    } else {
      return address.number();
    }
  }

  // `table` is in order. Its default route becomes the default next hop, which takes no entries.
  // Under many updates rte_fib6 runs out of groups unless it has far more than its routes need.
  static StatusOr<RteFib> Build(const RouteList<Family>& table, bool for_updates = false) {
    constexpr uint32_t kMostInTwoBytes = 32'704;
    const bool has_default = !table.empty() && table[0].prefix.length == 0;
    const auto others = std::span(table).subspan(has_default ? 1 : 0);
    for (const uint32_t groups : {kMostInTwoBytes, 1U << 19, 1U << 21}) {
      if (Family::kIsV6 && for_updates && groups != 1U << 21) continue;
      const size_t before = PeerBytesInUse();
      RteFib fib;
      fib.Create(2 * table.size() + 500'000, groups, groups == kMostInTwoBytes,
                 has_default ? table[0].hop : kNoRoute);
      fib.bytes_ = PeerBytesInUse() - before;
      if (fib.table_ &&
          std::ranges::all_of(others, [&](const auto& route) { return fib.Set(route); }))
        return fib;
    }
    return Failed("{} cannot hold these routes", kName);
  }

  bool Set(const NumberedRoute<Family>& route) {
    const auto& [address, length] = route.prefix;
    if constexpr (Family::kIsV6) {
      return (route.hop == kNoRoute
                  ? rte_fib6_delete(table_.get(), address.bytes.data(), length)
                  : rte_fib6_add(table_.get(), address.bytes.data(), length, route.hop)) == 0;
    } else {
      return (route.hop == kNoRoute
                  ? rte_fib_delete(table_.get(), address.number(), length)
                  : rte_fib_add(table_.get(), address.number(), length, route.hop)) == 0;
    }
  }

  void Lookup(Query* queries, uint64_t* hops, int count) const {
    if constexpr (Family::kIsV6) {
      rte_fib6_lookup_bulk(table_.get(), reinterpret_cast<uint8_t(*)[16]>(queries), hops, count);
    } else {
      rte_fib_lookup_bulk(table_.get(), queries, hops, count);
    }
  }

  size_t bytes() const { return bytes_; }

 private:
  struct Free {
    void operator()(rte_fib* table) const { rte_fib_free(table); }
    void operator()(rte_fib6* table) const { rte_fib6_free(table); }
  };

  void Create(size_t routes, uint32_t groups, bool two_bytes, GroupId otherwise) {
    static int made = 0;  // Two may not share a name.
    const std::string name = fmt::format("{}-{}", kName, ++made);
    if constexpr (Family::kIsV6) {
      rte_fib6_conf settings = {
          .type = RTE_FIB6_TRIE, .default_nh = otherwise, .max_routes = static_cast<int>(routes)};
      settings.trie = {two_bytes ? RTE_FIB6_TRIE_2B : RTE_FIB6_TRIE_4B, groups};
      table_.reset(rte_fib6_create(name.c_str(), PeerSocket(), &settings));
    } else {
      rte_fib_conf settings = {
          .type = RTE_FIB_DIR24_8, .default_nh = otherwise, .max_routes = static_cast<int>(routes)};
      settings.dir24_8 = {two_bytes ? RTE_FIB_DIR24_8_2B : RTE_FIB_DIR24_8_4B, groups};
      table_.reset(rte_fib_create(name.c_str(), PeerSocket(), &settings));
    }
  }

  std::unique_ptr<std::conditional_t<Family::kIsV6, rte_fib6, rte_fib>, Free> table_;
  size_t bytes_ = 0;
};

}  // namespace roost::bench
