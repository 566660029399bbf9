// Finds and keeps neighbours' MAC addresses, by ARP and NDP alike.
//
//   incomplete ─ answer ─► reachable ─ time ─► probe ─ silence ─► failed (a gateway), or gone
//                              ▲  └─ unused ─► stale ─ used ─┘
//                              └───────────── answer
//
// Gateways and static entries are pinned: they have their own allowance and are never evicted, and
// gateways are probed whether or not they are in use. Other entries give way, unanswered ones
// first, so a sweep across a subnet evicts only its own.
#pragma once

#include <cstdint>
#include <list>
#include <map>
#include <optional>
#include <set>
#include <vector>

#include "daemon/base/loop.h"
#include "daemon/dataplane/output.h"
#include "daemon/tables/gateways.h"
#include "lib/base/token_bucket.h"
#include "lib/net/discovery.h"

namespace roost {

class Neighbours : public Gateways {
 public:
  enum class State : uint8_t { kIncomplete, kReachable, kStale, kProbe, kFailed, kPermanent };

  static constexpr size_t kStates = 6;

  // A line of a worker's hold queue.
  struct Waiter {
    uint16_t worker;
    HoldLine line;
  };

  struct Entry {
    bool resolved() const { return state != State::kIncomplete && state != State::kFailed; }

    AdjacencyId id = kNoAdjacency;
    State state = State::kIncomplete;
    MacAddress mac{};
    uint32_t pins = 0;
    int ticks = 0;  // Probes sent, or checks for use, in this state.
    Clock::time_point deadline;
    std::vector<OwnedPacket> held;  // The appliance's own.
    std::vector<Waiter> waiters;
    std::list<Key>* queue = nullptr;  // In which it waits to be evicted.
    std::list<Key>::iterator place;
  };

  Neighbours(Dataplane& dataplane, Output& output, const NeighbourConfig& config);

  const NeighbourConfig& config() const { return config_; }
  void Configure(const NeighbourConfig& config) { config_ = config; }
  const std::array<size_t, kStates>& by_state() const { return by_state_; }
  const std::map<Key, Entry>& entries() const { return entries_; }
  size_t held() const { return held_; }
  size_t pinned() const { return pinned_; }

  // The gateways that do not answer, and whether they have changed since the last call.
  const std::set<Key>& silent() const { return silent_; }
  bool TakeSilentChanged() { return std::exchange(silent_changed_, false); }

  // Sends a packet of the appliance's own, now or when the neighbour has answered.
  void Send(const Key& key, OwnedPacket packet);

  // Tells the worker once the neighbour has answered, or will not.
  void Resolve(const Key& key, Waiter waiter);

  // Learns from a message, and answers it if it asks for one of the interface's addresses.
  void Receive(InterfaceId interface, const Discovery& message, const MacAddress& frame_source);

  // Announces the interface's addresses, and doubts what was known on it.
  void LinkCameUp(InterfaceId interface);
  void Announce(InterfaceId interface, const IpAddress& own);

  // Drops what is known on an interface that has gone.
  void ForgetAll(InterfaceId interface);

  // Acts on the deadlines that have passed, a few at a time. Returns whether more have.
  bool Expire();

  StatusOr<AdjacencyId> Pin(const Key& key) override;
  void Unpin(const Key& key) override;

  // The entry is pinned.
  void SetPermanent(const Key& key, const MacAddress& mac);

  // Drops what is known. A gateway is asked for anew.
  void Forget(const Key& key);

 private:
  using Iterator = std::map<Key, Entry>::iterator;

  Iterator Add(const Key& key);
  Iterator AddUnpinned(const Key& key, State state);
  Iterator FindOrSolicit(const Key& key);
  void Answer(Waiter waiter, Outcome outcome);
  void Remove(Iterator entry);
  void Enter(Iterator entry, State state);
  void Schedule(Iterator entry, std::optional<Clock::duration> delay);
  void Requeue(Iterator entry);
  void Learn(Iterator entry, const MacAddress& mac, bool confirmed);
  void LogGateway(const Key& key, bool answers);
  void OnDeadline(Iterator entry);
  void Solicit(Iterator entry);
  void Transmit(InterfaceId interface, const Discovery& message,
                const std::optional<MacAddress>& to);
  void EndWaits(Iterator entry, Outcome outcome);

  Dataplane& dataplane_;
  NextHopTable& table_;
  Output& output_;
  NeighbourConfig config_;
  IdPool ids_;
  std::map<Key, Entry> entries_;
  std::set<std::pair<Clock::time_point, Key>> deadlines_;
  std::set<Key> silent_;
  bool silent_changed_ = false;
  std::list<Key> unanswered_;
  std::list<Key> stale_;
  std::array<size_t, kStates> by_state_{};
  size_t pinned_ = 0;
  size_t held_ = 0;
  TokenBucket solicitations_;
  TokenBucket conflict_warnings_;
  TokenBucket gateway_lines_;
};

std::string_view ToString(Neighbours::State state);

}  // namespace roost
