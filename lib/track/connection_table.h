// The connections of one family: a record for each, which never moves, and their index.
//
// Any thread may call the const functions between two of its quiescent points, and so change how
// far a connection has come. Only the writer opens and removes them.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <optional>

#include "lib/base/reclaimer.h"
#include "lib/cuckoo/hash.h"
#include "lib/cuckoo/index.h"
#include "lib/track/fragment_notes.h"

namespace roost::track {

inline constexpr uint32_t kMostConnections = 100'000'000;

// Half a cache line for IPv4, and one for IPv6.
template <typename Family>
struct alignas(Family::kIsV6 ? 64 : 32) Record {
  FlowKey<Family> key;

  // `seen` is stored first, so whoever reads a phase with a short limit reads its time too.
  std::atomic<Progress> progress;
  std::atomic<Ticks> seen;

  // By side: what the rules said of an established packet, as a learned flow holds it. Each proves
  // itself by its stamp, and orders nothing.
  std::array<std::atomic<cuckoo::Value>, 2> verdicts;
};

// An open connection, as it stood when it was read.
template <typename Family>
struct Connection {
  // As the opener sent it. ICMP has no ports.
  FlowTuple tuple() const {
    if (progress.phase == Phase::kQuery)
      return FlowTuple::Of(FlowKey<Family>{key.source, key.destination, 0, 0, key.protocol});
    return FlowTuple::Of(progress.opener == 0 ? key : Reversed(key));
  }

  FlowKey<Family> key;
  Progress progress;
  Ticks seen;
};

// They outlast the tables.
struct Counts {
  uint64_t opened = 0;
  uint64_t refused = 0;
  uint64_t evicted = 0;
  uint64_t expired = 0;
};

struct Finding {
  PacketState state;
  uint32_t number = 0;  // Of the connection that it belongs to or quotes.
  bool opens = false;   // If the rules let it pass.
};

template <typename Family>
class ConnectionTable {
 public:
  using Key = FlowKey<Family>;

  // Its pages are touched only as it fills.
  ConnectionTable(Reclaimer& reclaimer, uint32_t capacity, Counts& counts);

  uint64_t Digest(const Key& key) const { return digest_(key); }
  const cuckoo::ProductHash<Key>& hash() const { return digest_; }
  const cuckoo::Index<>& index() const { return index_; }
  Record<Family>& record(uint32_t number) const { return records_[number]; }

  // The number of the key's record, or zero. Its connection may have ended.
  uint32_t Find(const Key& key) const { return Find(key, Digest(key)); }

  // Gives the packet's state, and lets it take effect. A later fragment is invalid to this.
  Finding Follow(const Sighting<Family>& packet, uint64_t digest, const Moment& moment) const {
    return Examine(packet, digest, moment, true);
  }

  // The same, with no effect.
  Finding Peek(const Sighting<Family>& packet, const Moment& moment) const {
    return Examine(packet, Digest(packet.key), moment, false);
  }

  // Nothing if the record holds no connection, or one that is past its limit.
  std::optional<Connection<Family>> Read(uint32_t number, const Moment& moment) const;

  // Whether so many can be opened now, or records must first wait out a grace period.
  bool IsReadyFor(size_t openings);

  // Opens the packet's connection unless it is there. False if the table is full of connections
  // that do not yield, or is not ready.
  bool Open(const Sighting<Family>& packet, uint64_t digest, const Moment& moment);

  bool WouldRefuse() { return size_ == capacity_ && !FindYielding(); }

  // Puts back a connection that was saved. It counts as no opening.
  bool Restore(const Connection<Family>& connection);

  // For a record that is in use.
  void Remove(uint32_t number);

  // Removes the record's connection if it has ended or is past its limit. Returns whether one
  // stays.
  bool Tidy(uint32_t number, const Moment& moment);

  // The same for the records of [first, end).
  void Tidy(uint32_t first, uint32_t end, const Moment& moment);

  // Has the kernel supply the pages that the next openings need, which would wait for them. Until
  // there is a connection, that is a few megabytes at most.
  Task<> TouchAhead(Pacer& pacer);

  // Records from 1 up to this one have been used.
  uint32_t end() const { return fresh_; }
  size_t size() const { return size_; }
  uint32_t capacity() const { return capacity_; }
  size_t bytes() const;

 private:
  uint32_t Find(const Key& key, uint64_t digest) const;
  Finding Examine(const Sighting<Family>& packet, uint64_t digest, const Moment& moment,
                  bool for_real) const;
  bool Insert(const Connection<Family>& connection, uint64_t digest);
  bool RemoveIfStill(uint32_t number, Progress progress);
  void Unlink(uint32_t number);
  std::optional<Progress> FindYielding();  // It leaves the hand there.
  bool Evict();
  void MarkYielding(uint32_t number, bool yields);

  cuckoo::ProductHash<Key> digest_;
  PageArray<Record<Family>> records_;
  cuckoo::Index<> index_;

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

  // A bit for each connection that was not settled when the writer last looked. A hand goes round
  // them, and new connections take the places just behind it, so the oldest tend to yield first.
  PageArray<uint64_t> yielding_;
  uint32_t yielding_count_ = 0;
  uint32_t hand_ = 0;
  uint32_t newest_ = 0;
};

// All that tracking keeps.
struct Tables {
  Tables(Reclaimer& reclaimer, uint32_t capacity, Counts& counts)
      : connections(std::in_place, reclaimer, capacity, counts) {}

  PerFamily<ConnectionTable> connections;
  FragmentNotes fragments;
};

}  // namespace roost::track
