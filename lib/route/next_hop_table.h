// What workers read to turn a route's group into a port and a MAC address.
//
// Routes name a group and groups name adjacencies, so a new MAC address or a lost path is one store
// here, however many routes use it. Any thread may call the const functions between two of its
// quiescent points. Only the writer may call the rest, and it reuses a number only after a grace
// period.
#pragma once

#include <algorithm>
#include <atomic>
#include <bit>
#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "lib/base/pages.h"
#include "lib/base/random.h"
#include "lib/cuckoo/elastic_table.h"
#include "lib/net/flow_key.h"
#include "lib/route/ids.h"

namespace roost {

// A neighbour's MAC address, interface and state, in one word.
struct alignas(8) Adjacency {
  static constexpr uint16_t kInterface = 0x0fff;
  static constexpr uint16_t kResolved = 0x1000;
  static constexpr uint16_t kFailed = 0x2000;  // It has stopped answering.

  InterfaceId interface() const { return bits & kInterface; }
  bool resolved() const { return (bits & kResolved) != 0; }
  bool failed() const { return (bits & kFailed) != 0; }

  MacAddress mac;
  uint16_t bits;
};

// What a group does with a packet.
struct alignas(4) Forwarding {
  enum Kind : uint32_t {
    kNone,       // No route.
    kGateway,    // To the adjacency `index`.
    kOnLink,     // To the destination itself, on the interface `index`.
    kMultipath,  // To one of the paths of the group `index`.
    kBalanced,   // The same, and flows are pinned to their paths.
    kBlackhole,
    kUnreachable,
    kProhibit,
    kLinkDown,
  };

  bool has_paths() const { return kind == kMultipath || kind == kBalanced; }

  Kind kind : 8;
  uint32_t index : 24;
};

struct WeightedPath {
  Forwarding forwarding;  // kGateway or kOnLink.
  InterfaceId interface;
  float inverse_weight;  // Zero for a path that is being drained.
  uint64_t seed;         // The same for one gateway in every group.
  PinPath pin = 0;
};

// Those of a group. They never change.
class Paths {
 public:
  explicit Paths(std::vector<WeightedPath> paths);

  std::span<const WeightedPath> all() const { return paths_; }
  bool balanced() const { return !places_.empty(); }

  // Null if the group lacks it.
  const WeightedPath* Find(PinPath pin) const {
    return pin < places_.size() && places_[pin] != 0 ? &paths_[places_[pin] - 1] : nullptr;
  }

 private:
  std::vector<WeightedPath> paths_;
  std::vector<uint8_t> places_;  // By pin, from 1.
};

struct NeighbourKey {
  static constexpr size_t kBytes = 20;

  static NeighbourKey Of(InterfaceId interface, const IpAddress& address) {
    return {address.As<Ipv6>(), interface, address.is_v6()};
  }

  Address<Ipv6> address;
  uint16_t interface;
  uint16_t is_v6;
};

class NextHopTable {
 public:
  using NeighbourTable = cuckoo::ElasticTable<NeighbourKey, 4>;

  NextHopTable(Reclaimer& reclaimer, Isa isa, size_t adjacencies, uint64_t salt);

  // Each acquiring load below pairs with the releasing store of its Set function.

  // A loop keeps this in registers, where it would fetch the table's members after every store.
  struct View {
    Forwarding group(GroupId id) const {
      return std::bit_cast<Forwarding>(groups[id].load(std::memory_order_acquire));
    }
    uint64_t adjacency_bits(AdjacencyId id) const {
      return adjacencies[id].load(std::memory_order_acquire);
    }

    const std::atomic<uint32_t>* groups;
    const std::atomic<uint64_t>* adjacencies;
  };
  View view() const { return {groups_.data(), adjacencies_.data()}; }
  Forwarding group(GroupId id) const { return view().group(id); }
  Adjacency adjacency(AdjacencyId id) const {
    return std::bit_cast<Adjacency>(view().adjacency_bits(id));
  }
  bool link_up(InterfaceId id) const { return links_[id].load(std::memory_order_acquire); }
  size_t adjacency_ids() const { return adjacencies_.size(); }
  const IpAddress& address(AdjacencyId id) const { return addresses_[id]; }

  // Gives an AdjacencyId, or kNoAdjacency.
  const NeighbourTable::Fixed& neighbours() const { return neighbours_.Read(); }

  // Tells the writer that the neighbour is in use. A hint, which orders nothing.
  void MarkUsed(AdjacencyId id) const {
    if (!used_[id].load(std::memory_order_relaxed))
      used_[id].store(true, std::memory_order_relaxed);
  }

  // The digest that flow tables with this table's salt as their `digest_seed` take too. The
  // fragments of a datagram hash alike, for which they go by their addresses alone. Each process
  // has its own salt, so two routers in a row do not choose alike.
  template <typename Family>
  uint64_t HashFlow(FlowKey<Family> key, bool is_fragment) const {
    if (is_fragment) key = {key.source, key.destination, 0, 0, 0};
    return digests_[Family{}](key);
  }

  template <typename Family>
  const cuckoo::ProductHash<FlowKey<Family>>& digest(Family family) const {
    return digests_[family];
  }

  // Rendezvous hashing: each live path draws a number for the flow, and the best draw wins. So
  // shares follow the weights, and the loss of a path moves only its own flows. A gateway that has
  // stopped answering is chosen only if all have.
  // Null if none has link. One that is being drained comes between the live and the silent.
  const WeightedPath* Choose(const Paths& paths, uint64_t flow_hash) const;
  static Forwarding Through(const WeightedPath* path) {
    return path != nullptr ? path->forwarding : Forwarding{Forwarding::kLinkDown, 0};
  }

  // For any group: what it does with a flow that has that hash.
  Forwarding Choose(GroupId id, uint64_t flow_hash) const {
    const Forwarding forwarding = group(id);
    return forwarding.has_paths() ? Through(Choose(paths(id), flow_hash)) : forwarding;
  }

  // For a gateway or a link.
  InterfaceId InterfaceOf(Forwarding forwarding) const {
    return forwarding.kind == Forwarding::kOnLink ? static_cast<InterfaceId>(forwarding.index)
                                                  : adjacency(forwarding.index).interface();
  }

  // Of a group that has_paths.
  const Paths& paths(GroupId id) const { return *paths_[id].load(std::memory_order_acquire); }

  // The gateway that a balanced group has under that pin, or kNoAdjacency. Mostly it reads only
  // small dense arrays, which stay in cache where the groups' paths do not.
  AdjacencyId PinnedGateway(GroupId id, PinPath pin) const {
    const uint64_t window = windows_[id].load(std::memory_order_acquire);
    const auto place = static_cast<PinPath>(pin - (window >> kWindow));
    if (place < kWindow && (window >> place & 1) != 0) [[likely]]
      return pinned_gateways_[pin].load(std::memory_order_acquire);
    const WeightedPath* const path = paths(id).Find(pin);
    return path != nullptr && path->forwarding.kind == Forwarding::kGateway ? path->forwarding.index
                                                                            : kNoAdjacency;
  }

  // Whether it has link, and its gateway has not fallen silent.
  bool IsLive(const WeightedPath& path) const {
    return link_up(path.interface) && (path.forwarding.kind != Forwarding::kGateway ||
                                       !adjacency(path.forwarding.index).failed());
  }

  // Whether some live path of the group leaves by that interface, or by any if none is given.
  bool Reaches(GroupId id, std::optional<InterfaceId> interface) const;

  // A group that has an MTU has_paths. As in Linux, IPv6 has 1280.
  uint16_t MtuOf(GroupId id, bool is_v6) const {
    return mtus_[id] == 0 ? UINT16_MAX : std::max<uint16_t>(mtus_[id], is_v6 ? 1280 : 0);
  }

  void SetGroup(GroupId id, Forwarding forwarding);

  // A group that is in use may get other paths, and must keep its MTU.
  void SetGroup(GroupId id, std::vector<WeightedPath> paths, uint16_t mtu = 0);
  void SetLink(InterfaceId id, bool up) { links_[id].store(up, std::memory_order_release); }
  void AddNeighbour(AdjacencyId id, InterfaceId interface, const IpAddress& address);
  void RemoveNeighbour(AdjacencyId id);
  void SetAdjacency(AdjacencyId id, Adjacency adjacency) {
    adjacencies_[id].store(std::bit_cast<uint64_t>(adjacency), std::memory_order_release);
  }
  bool TakeUsed(AdjacencyId id) { return used_[id].exchange(false, std::memory_order_relaxed); }

 private:
  template <typename Family>
  using FlowDigest = cuckoo::ProductHash<FlowKey<Family>>;

  static constexpr int kWindow = 48;
  void SetWindow(GroupId id, std::span<const WeightedPath> paths);

  Reclaimer& reclaimer_;

  // Plain words, since GCC takes an atomic struct through the stack.
  std::vector<std::atomic<uint32_t>> groups_;
  std::vector<std::atomic<const Paths*>> paths_;
  std::vector<std::shared_ptr<const Paths>> owned_paths_;
  std::vector<uint16_t> mtus_;
  // A group's least pin, above a bit for each pin from that on which is one of its gateways.
  std::vector<std::atomic<uint64_t>> windows_;
  std::vector<std::atomic<AdjacencyId>> pinned_gateways_;
  std::vector<std::atomic<uint64_t>> adjacencies_;
  std::vector<IpAddress> addresses_;
  mutable std::vector<std::atomic<bool>> used_;
  std::vector<std::atomic<bool>> links_;
  NeighbourTable neighbours_;
  PerFamily<FlowDigest> digests_;
};

}  // namespace roost
