#include "daemon/host/neighbours.h"

#include <array>

#include "daemon/base/log.h"
#include "lib/base/memory.h"
#include "lib/base/text.h"

namespace roost {
namespace {

using State = Neighbours::State;

constexpr int kProbes = 3;  // The last asks everyone, which finds a MAC address that has changed.
constexpr size_t kMostUnanswered = 1024;
constexpr double kNewNeighboursPerSecond = 2000;

// A stale entry is checked for use six times in each reachable time, and lasts two of those.
constexpr int kChecksPerReachable = 6;
constexpr int kStaleChecks = 2 * kChecksPerReachable;

}  // namespace

std::string_view ToString(State state) {
  constexpr std::array kNames = {"incomplete", "reachable", "stale",
                                 "probe",      "failed",    "permanent"};
  return kNames[static_cast<size_t>(state)];
}

Neighbours::Neighbours(Dataplane& dataplane, Output& output, const NeighbourConfig& config)
    : dataplane_(dataplane),
      table_(dataplane.tables.next_hops),
      output_(output),
      config_(config),
      ids_(dataplane.tables.reclaimer, kNoAdjacency + 1, table_.adjacency_ids()) {}

Neighbours::Iterator Neighbours::Add(const Key& key) {
  const std::optional<uint32_t> id = ids_.Take();
  if (!id) return entries_.end();
  try {
    table_.AddNeighbour(*id, key.first, key.second);
  } catch (const std::bad_alloc&) {
    ids_.Release(*id);
    return entries_.end();
  }
  ++by_state_[static_cast<size_t>(State::kIncomplete)];
  return entries_.emplace(key, Entry{.id = *id}).first;
}

Neighbours::Iterator Neighbours::AddUnpinned(const Key& key, State state) {
  const bool full = entries_.size() - pinned_ >= config_.capacity || memory::IsShort();
  if (full || (state == State::kIncomplete && unanswered_.size() >= kMostUnanswered)) {
    const std::list<Key>& victims = unanswered_.empty() ? stale_ : unanswered_;
    if (victims.empty()) return entries_.end();
    Remove(entries_.find(victims.front()));
  }
  return Add(key);
}

void Neighbours::Answer(Waiter waiter, Outcome outcome) {
  dataplane_.requests.queues[waiter.worker].answers.Push({waiter.line, outcome});
}

// With no outcome, the neighbour has answered.
void Neighbours::EndWaits(Iterator entry, Outcome outcome) {
  const InterfaceId interface = entry->first.first;
  for (const Waiter waiter : std::exchange(entry->second.waiters, {})) Answer(waiter, outcome);
  held_ -= entry->second.held.size();
  for (OwnedPacket& packet : std::exchange(entry->second.held, {})) {
    if (outcome == kNoOutcome) {
      output_.SendOrFragment(packet.release(), dataplane_.interfaces.link(interface),
                             entry->second.mac);
    } else {
      const Drop reason = outcome == kNeighbourSilent ? Drop::kNoNeighbour : Drop::kNeighbourLimit;
      dataplane_.NoteDrop(packet.get(), {reason, interface, true});
    }
  }
}

void Neighbours::Remove(Iterator entry) {
  Entry& removed = entry->second;
  EndWaits(entry, kNeighbourRefused);
  Schedule(entry, std::nullopt);
  if (removed.queue != nullptr) removed.queue->erase(removed.place);
  --by_state_[static_cast<size_t>(removed.state)];
  silent_.erase(entry->first);
  table_.RemoveNeighbour(removed.id);
  ids_.Release(removed.id);
  entries_.erase(entry);
}

void Neighbours::Schedule(Iterator entry, std::optional<Clock::duration> delay) {
  deadlines_.erase({entry->second.deadline, entry->first});
  if (!delay) return;
  entry->second.deadline = Clock::now() + *delay;
  deadlines_.emplace(entry->second.deadline, entry->first);
}

void Neighbours::Requeue(Iterator entry) {
  Entry& queued = entry->second;
  if (queued.queue != nullptr) std::exchange(queued.queue, nullptr)->erase(queued.place);
  if (queued.pins != 0 || (queued.resolved() && queued.state != State::kStale)) return;
  queued.queue = queued.resolved() ? &stale_ : &unanswered_;
  queued.place = queued.queue->insert(queued.queue->end(), entry->first);
}

void Neighbours::Enter(Iterator entry, State state) {
  Entry& changed = entry->second;
  if (state == State::kStale && changed.pins != 0) state = State::kProbe;
  --by_state_[static_cast<size_t>(std::exchange(changed.state, state))];
  ++by_state_[static_cast<size_t>(state)];
  silent_changed_ |= state == State::kFailed ? silent_.insert(entry->first).second
                                             : silent_.erase(entry->first) != 0;
  changed.ticks = 0;
  Requeue(entry);
  const uint16_t flags = changed.resolved()        ? Adjacency::kResolved
                         : state == State::kFailed ? Adjacency::kFailed
                                                   : 0;
  table_.SetAdjacency(changed.id, {changed.mac, static_cast<uint16_t>(entry->first.first | flags)});

  if (state == State::kPermanent) {
    Schedule(entry, std::nullopt);
  } else if (state == State::kReachable) {
    Schedule(entry, changed.pins != 0 ? config_.gateway_reachable : config_.reachable);
  } else {
    Schedule(entry,
             state == State::kStale ? config_.reachable / kChecksPerReachable : Clock::duration());
  }
  if (changed.resolved()) EndWaits(entry, kNoOutcome);
}

// The end of the entries if there is no room for it.
Neighbours::Iterator Neighbours::FindOrSolicit(const Key& key) {
  auto entry = entries_.find(key);
  if (entry == entries_.end() &&
      solicitations_.Take(kNewNeighboursPerSecond, kMostUnanswered, Clock::now())) {
    entry = AddUnpinned(key, State::kIncomplete);
    if (entry != entries_.end()) {
      Enter(entry, State::kIncomplete);
      Solicit(entry);
    }
  }
  return entry;
}

void Neighbours::Resolve(const Key& key, Waiter waiter) {
  const auto entry = FindOrSolicit(key);
  if (entry == entries_.end()) return Answer(waiter, kNeighbourRefused);
  if (entry->second.resolved()) return Answer(waiter, kNoOutcome);
  entry->second.waiters.push_back(waiter);
}

void Neighbours::Send(const Key& key, OwnedPacket packet) {
  const auto entry = FindOrSolicit(key);
  if (entry == entries_.end())
    return dataplane_.NoteDrop(packet.get(), {Drop::kNeighbourLimit, key.first, true});
  Entry& neighbour = entry->second;
  if (neighbour.resolved()) {
    table_.MarkUsed(neighbour.id);
    output_.SendOrFragment(packet.release(), dataplane_.interfaces.link(key.first), neighbour.mac);
    return;
  }
  // Hosts leave a share to gateways.
  if (neighbour.held.size() == kHeldForEachNeighbour ||
      held_ >= (neighbour.pins != 0 ? kMostHeldPackets : kMostHeldPackets / 4 * 3)) {
    return dataplane_.NoteDrop(packet.get(), {Drop::kNoNeighbour, key.first, true});
  }
  neighbour.held.push_back(std::move(packet));
  ++held_;
}

void Neighbours::Transmit(InterfaceId interface, const Discovery& message,
                          const std::optional<MacAddress>& to) {
  if (!table_.link_up(interface)) return;
  const Link link = dataplane_.interfaces.link(interface);
  const DiscoveryFrame frame = BuildDiscovery(message, link.mac, to);
  if (rte_mbuf* const packet = output_.NewFrame(frame.ether_type, frame.body.size())) {
    std::ranges::copy(frame.body, FrameOf(packet) + sizeof(EthernetHeader));
    output_.Send(packet, link, frame.destination);
  }
}

void Neighbours::Solicit(Iterator entry) {
  const auto& [interface, address] = entry->first;
  Entry& asked = entry->second;
  const IpAddress source =
      address.is_v6() ? dataplane_.interfaces[interface].AddressFor(address).value_or(
                            LinkLocalOf(dataplane_.interfaces.link(interface).mac))
                      : dataplane_.interfaces.SourceFor(address, interface).value_or(IpAddress());
  asked.ticks = std::min(asked.ticks + 1, kProbes);
  const bool unicast = asked.state == State::kProbe && asked.ticks < kProbes;
  Transmit(interface, {true, address, source}, unicast ? std::optional(asked.mac) : std::nullopt);
  Schedule(entry, config_.retry);
}

// Thousands may fall silent at once. The statistics have them all.
void Neighbours::LogGateway(const Key& key, bool answers) {
  if (!gateway_lines_.Take(2, 100, Clock::now())) return;
  WriteLog(answers ? LogLevel::kInfo : LogLevel::kWarning,
           fmt::format("port {}: the gateway {} {}", dataplane_.interfaces[key.first].name,
                       key.second, answers ? "answers again" : "does not answer"));
}

void Neighbours::Learn(Iterator entry, const MacAddress& mac, bool confirmed) {
  Entry& known = entry->second;
  if (known.state == State::kPermanent || (!confirmed && known.resolved() && known.mac == mac))
    return;
  if (known.state == State::kFailed) LogGateway(entry->first, true);
  known.mac = mac;
  Enter(entry, confirmed ? State::kReachable : State::kStale);
}

void Neighbours::Receive(InterfaceId interface, const Discovery& message,
                         const MacAddress& frame_source) {
  const Interface& own = dataplane_.interfaces[interface];
  const IpAddress& speaker = message.is_question ? message.peer : message.target;
  if (own.Holds(speaker)) {
    if (conflict_warnings_.Take(0.1, 1, Clock::now())) {
      LogWarning("port {}: {} also claims the address {}", own.name, frame_source, speaker);
    }
    return;
  }
  auto entry = entries_.find({interface, speaker});
  if (!message.is_question) {
    if (entry == entries_.end() || (!message.sender_mac && !entry->second.resolved())) return;
    const MacAddress mac = message.sender_mac.value_or(entry->second.mac);
    if (!message.overrides && entry->second.resolved() && mac != entry->second.mac) {
      if (entry->second.state == State::kReachable) Enter(entry, State::kStale);
      return;
    }
    Learn(entry, mac, message.solicited && own.Holds(message.peer));
    return;
  }

  if (!own.Holds(message.target) || (!speaker.IsUnicast() && !speaker.IsUnspecified())) return;
  Transmit(interface, {false, message.target, speaker}, message.sender_mac.value_or(frame_source));
  if (!message.sender_mac) return;
  if (entry == entries_.end() && speaker.IsUnicast() && own.IsOnLink(speaker)) {
    entry = AddUnpinned({interface, speaker}, State::kStale);
  }
  if (entry != entries_.end()) Learn(entry, *message.sender_mac, false);
}

void Neighbours::OnDeadline(Iterator entry) {
  Entry& due = entry->second;
  if (due.resolved() && due.state != State::kProbe) {
    if (table_.TakeUsed(due.id) || due.pins != 0) {
      Enter(entry, State::kProbe);
    } else if (due.state == State::kReachable) {
      Enter(entry, State::kStale);
    } else if (++due.ticks < kStaleChecks) {
      Schedule(entry, config_.reachable / kChecksPerReachable);
    } else {
      Remove(entry);
    }
    return;
  }
  if (due.ticks < kProbes && due.state != State::kFailed) {
    Solicit(entry);
    return;
  }

  EndWaits(entry, kNeighbourSilent);
  if (due.pins == 0) {
    Remove(entry);
  } else {
    if (due.state != State::kFailed) {
      LogGateway(entry->first, false);
      Enter(entry, State::kFailed);
    }
    Solicit(entry);
  }
}

bool Neighbours::Expire() {
  const Clock::time_point now = Clock::now();
  for (size_t i = 0; i < kBurst; ++i) {
    if (deadlines_.empty() || deadlines_.begin()->first > now) return false;
    OnDeadline(entries_.find(deadlines_.begin()->second));
  }
  return true;
}

void Neighbours::Announce(InterfaceId interface, const IpAddress& own) {
  Transmit(interface, {false, own}, std::nullopt);
}

void Neighbours::ForgetAll(InterfaceId interface) {
  for (auto entry = entries_.lower_bound({interface, {}});
       entry != entries_.end() && entry->first.first == interface;) {
    Forget(Key((entry++)->first));
  }
}

void Neighbours::LinkCameUp(InterfaceId interface) {
  for (const IpPrefix& own : dataplane_.interfaces[interface].addresses)
    Announce(interface, own.address);
  for (auto entry = entries_.lower_bound({interface, {}});
       entry != entries_.end() && entry->first.first == interface; ++entry) {
    const State state = entry->second.state;
    if (state != State::kPermanent)
      Enter(entry, state == State::kReachable ? State::kStale : state);
  }
}

StatusOr<AdjacencyId> Neighbours::Pin(const Key& key) {
  auto entry = entries_.find(key);
  if (entry != entries_.end() && entry->second.pins != 0) {
    ++entry->second.pins;
    return entry->second.id;
  }
  if (entry == entries_.end() && pinned_ < kMostPinnedNeighbours) entry = Add(key);
  if (entry == entries_.end() && pinned_ < kMostPinnedNeighbours) return memory::Shortage();
  if (pinned_ == kMostPinnedNeighbours) {
    return Exhausted("at most {} gateways and static neighbours can be in use",
                     WithCommas(kMostPinnedNeighbours));
  }
  ++pinned_;
  entry->second.pins = 1;
  Enter(entry, entry->second.state);
  return entry->second.id;
}

void Neighbours::Unpin(const Key& key) {
  const auto entry = entries_.find(key);
  if (--entry->second.pins != 0) return;
  --pinned_;
  if (!entry->second.resolved() || entries_.size() - pinned_ > config_.capacity) Remove(entry);
}

void Neighbours::SetPermanent(const Key& key, const MacAddress& mac) {
  const auto entry = entries_.find(key);
  entry->second.mac = mac;
  Enter(entry, State::kPermanent);
}

void Neighbours::Forget(const Key& key) {
  const auto entry = entries_.find(key);
  if (entry == entries_.end()) return;
  if (entry->second.pins == 0) {
    Remove(entry);
  } else {
    Enter(entry, State::kIncomplete);
  }
}

}  // namespace roost
