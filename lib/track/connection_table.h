// The connections and pins of one family: a record for each flow and its answers, which never
// moves, and their index.
//
// Any thread may call the const functions between two of its quiescent points, and so change a
// record's state. Only the writer adds and removes records.
#pragma once

#include <array>
#include <atomic>
#include <bit>
#include <cstdint>
#include <optional>

#include "lib/balance/two_choice.h"
#include "lib/base/reclaimer.h"
#include "lib/cuckoo/hash.h"
#include "lib/cuckoo/index.h"
#include "lib/track/fragment_table.h"
#include "lib/track/landmark.h"

namespace roost::track {

inline constexpr uint32_t kMostConnections = 100'000'000;

// Half a cache line for IPv4, and one for IPv6.
template <typename Family>
struct alignas(Family::kIsV6 ? 64 : 32) Record {
  static constexpr size_t kEndBytes = offsetof(FlowKey<Family>, protocol);

  // By words, since GCC would call memcmp.
  bool HasEndsOf(const FlowKey<Family>& key) const {
    const uint8_t* const other = BytesOf(key).data();
    uint64_t differing =
        LoadRaw<uint32_t>(&ends[kEndBytes - 4]) ^ LoadRaw<uint32_t>(other + kEndBytes - 4);
#pragma GCC unroll 4
    for (size_t at = 0; at < kEndBytes - 4; at += 8)
      differing |= LoadRaw<uint64_t>(&ends[at]) ^ LoadRaw<uint64_t>(other + at);
    return differing == 0;
  }

  FlowKey<Family> Key(State state) const {
    FlowKey<Family> key;
    StoreRaw(&key, ends);
    key.protocol = state.protocol;
    return key;
  }

  State Load() const {
    return std::bit_cast<State>(word.load(std::memory_order_acquire));  // Pairs with Exchange.
  }

  std::array<uint8_t, kEndBytes> ends;  // The key's addresses and ports.
  std::atomic<Ticks> seen;
  std::atomic<uint64_t> word;  // Its State, since GCC takes an atomic struct through the stack.

  // By side: what the rules said, as a learned flow holds it. While they track, that is of an
  // established packet. Each proves itself by its generation, and orders nothing.
  std::array<std::atomic<cuckoo::Value>, 2> verdicts;
};

// A record, as it stood when it was read.
template <typename Family>
struct Connection {
  // As the opener sent it. ICMP has no ports.
  FlowTuple tuple() const {
    if (state.phase == Phase::kQuery)
      return FlowTuple::Of(FlowKey<Family>{key.source, key.destination, 0, 0, key.protocol});
    return FlowTuple::Of(state.opener == 0 ? key : Reversed(key));
  }

  FlowKey<Family> key;
  State state;
  Ticks seen;
};

// They outlast the tables.
struct Counts {
  uint64_t opened = 0;
  uint64_t refused = 0;
  uint64_t evicted = 0;
  uint64_t expired = 0;
};

// What a record is wanted for. While no rule asks for a state, only pins are.
enum class Purpose : uint8_t { kConnection, kPin };

// What a packet is to the table, and what it would make of its record.
struct Finding {
  State before = {};
  State after = {};
  uint32_t number = 0;  // Of the record that it belongs to or quotes.
  PacketState state = PacketState::kInvalid;
  bool connected = false;  // The record holds a connection that it belongs to or quotes.
  bool opens = false;      // If the rules let it pass.
  bool refreshes = false;
  Landmark landmark;  // If it is to be the new one.
};

template <typename Family>
class ConnectionTable {
 public:
  using Key = FlowKey<Family>;

  // Its pages are touched only as it fills.
  ConnectionTable(Reclaimer& reclaimer, uint32_t capacity, Counts& counts,
                  balance::PathLoads& loads);

  uint64_t Digest(const Key& key) const { return digest_(key); }
  const cuckoo::ProductHash<Key>& hash() const { return digest_; }
  const cuckoo::Index<>& index() const { return index_; }
  Record<Family>& record(uint32_t number) const { return records_[number]; }

  // The number of the key's record, or zero. It may be past its limits.
  uint32_t Find(const Key& key) const { return Find(key, Digest(key)); }

  // It changes nothing.
  Finding Examine(const Tuple<Family>& packet, uint64_t digest, const Moment& moment,
                  Purpose purpose) const;

  // Lets the packet take effect. False if the record has changed since, so that it must be examined
  // again.
  bool Apply(const Finding& finding, Ticks now) const;

  // Both of those, for connections.
  Finding Follow(const Tuple<Family>& packet, uint64_t digest, const Moment& moment) const;

  // What is within its limits: of a record, and of one that holds a connection.
  std::optional<Connection<Family>> ReadAny(uint32_t number, const Moment& moment) const;
  std::optional<Connection<Family>> Read(uint32_t number, const Moment& moment) const {
    const std::optional<Connection<Family>> any = ReadAny(number, moment);
    return any && any->state.is_open() ? any : std::nullopt;
  }

  // The ticks since a pin last found no room, if one ever has. A hint, which orders nothing.
  std::optional<int32_t> SincePinRefused(Ticks now) const {
    const int64_t then = pin_refused_.load(std::memory_order_relaxed);
    return then < 0 ? std::nullopt : std::optional(Since(then, now));
  }

  // Whether so many can be opened now, or records must first wait out a grace period.
  bool IsReadyFor(size_t openings);

  // Opens the packet's connection, or makes a record for its pin, unless that is there. False if
  // the table is full and nothing is evictable, or if it is not ready.
  bool Open(const Tuple<Family>& packet, uint64_t digest, const Moment& moment,
            Purpose purpose = Purpose::kConnection);

  // Whether Open would refuse a connection that has no record.
  bool WouldRefuse() { return size_ == capacity_ && NextClosed() == 0 && NextToEvict() == nullptr; }

  // Puts back a connection or a pin that was saved. It counts as no opening.
  bool Restore(const Connection<Family>& saved);

  // These two are for a record that is in use. The first leaves its pin.
  void EndConnection(uint32_t number);
  template <typename Predicate>
  void UnpinIf(uint32_t number, const Predicate& goes) {
    for (const uint8_t side : {0, 1}) {
      const State state = records_[number].Load();
      if (state.paths[side] == 0 || !goes(state.paths[side])) continue;
      // The pin ends with its last path, and the record too unless it holds a connection.
      const State rest = state.paths[1 - side] == 0 ? state.WithPinOf({}) : state.WithPath(side, 0);
      rest.empty() ? RemoveIfStill(number, state) : Exchange(number, state, rest);
    }
  }

  // Removes the record if it holds nothing that is within its limits. Returns whether it stays.
  bool Expire(uint32_t number, const Moment& moment);

  // The same for the records of [first, end).
  void Expire(uint32_t first, uint32_t end, const Moment& moment);

  // Has the kernel supply the pages that the next openings need, which would wait for them. Until
  // there is a connection, that is a few megabytes at most.
  Task<> TouchAhead(Pacer& pacer);

  // Records from 1 up to this one have been used.
  uint32_t end() const { return fresh_; }
  size_t size() const { return size_; }
  uint32_t capacity() const { return capacity_; }
  size_t bytes() const;

  // About that, for a table that is yet to be made.
  static size_t BytesFor(uint32_t capacity);

  // Fills an empty table that is no smaller, while neither has a reader.
  void CopyFrom(const ConnectionTable& other);

 private:
  // A bit for each record that was of one kind when the writer last looked, and a clock hand.
  struct Evictable {
    void Mark(uint32_t number, bool member);

    PageArray<uint64_t> bits;
    uint32_t count = 0;
    uint32_t hand = 0;
  };

  uint32_t Find(const Key& key, uint64_t digest) const;
  Step Judge(const Tuple<Family>& packet, uint32_t number, State state, const Moment& moment) const;
  bool Exchange(uint32_t number, State before, State after) const;
  void NoteClosed(uint32_t number) const;
  uint32_t NextClosed();
  bool Insert(const Connection<Family>& connection, uint64_t digest, Landmark landmark = {});
  bool RemoveIfStill(uint32_t number, State state);
  Evictable* KindOf(State state);
  void File(uint32_t number, const Evictable* kind);
  bool MoveHand(Evictable& kind);
  void PassAnswered(const Moment& moment);
  Evictable* NextToEvict();
  bool Evict(const Moment& moment, Purpose purpose);

  cuckoo::ProductHash<Key> digest_;
  PageArray<Record<Family>> records_;
  cuckoo::Index<> index_;
  balance::PathLoads& loads_;
  std::atomic<int64_t> pin_refused_ = -1;

  // By record. A landmark orders nothing: the segment that is judged by it answers the one that set
  // it.
  PageArray<std::atomic<uint64_t>> landmarks_;

  // A bit for each record whose connection has closed, and may have gone since; and no more than
  // their number. Whoever closes one sets its bit, and the writer clears it.
  PageArray<std::atomic<uint64_t>> closed_;
  alignas(kCacheLine) mutable std::atomic<int32_t> closed_count_ = 0;

  // The writer's own, on lines that readers do not load.
  alignas(kCacheLine) Reclaimer& reclaimer_;
  Counts& counts_;
  uint32_t capacity_;
  uint32_t size_ = 0;
  uint32_t fresh_ = 1;
  size_t touched_ = 0;  // Of the records.
  bool index_is_touched_ = false;

  // A ring of the numbers that have been given back. Those before `safe_` can be used again, and
  // those before `ticketed_` can once the ticket is safe.
  PageArray<uint32_t> released_;
  uint64_t reused_ = 0;
  uint64_t safe_ = 0;
  uint64_t ticketed_ = 0;
  uint64_t given_ = 0;
  Reclaimer::Ticket ticket_ = 0;

  // Of those that are not assured: the pins that are past their opening, and the rest. New records
  // take the places just behind the second's hand, so the oldest tend to go first.
  Evictable pinned_;
  Evictable unassured_;
  uint32_t newest_ = 0;
  uint32_t closed_hand_ = 0;
};

// All that tracking keeps.
struct Tables {
  Tables(Reclaimer& reclaimer, uint32_t capacity, Counts& counts)
      : connections(std::in_place, reclaimer, capacity, counts, loads) {}

  balance::PathLoads loads;
  PerFamily<ConnectionTable> connections;
  FragmentTable fragments;
};

}  // namespace roost::track
