// A hash table of fixed size in which a lookup reads at most two buckets.
//
// Any thread may look keys up and Mark them at any time. One thread, the writer, may call the rest.
// Readers take no lock and never wait for the writer, even one that is descheduled in mid-insert.
// They never miss a key that stays present, and never see part of an entry; reader.h says why.
#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>
#include <cstring>
#include <span>

#include "lib/base/isa.h"
#include "lib/cuckoo/breadth_first.h"
#include "lib/cuckoo/hash.h"
#include "lib/cuckoo/look_ahead.h"
#include "lib/cuckoo/options.h"
#include "lib/cuckoo/random_walk.h"
#include "lib/cuckoo/reader.h"
#include "lib/cuckoo/storage.h"

namespace roost::cuckoo {

enum class PutResult : uint8_t { kInserted, kUpdated, kRefused };

template <TableKey K, int Slots, typename Hash = ProductHash<K>, typename Memory = SharedMemory>
class Table {
 public:
  using Key = K;
  using Bucket = cuckoo::Bucket<Key, Slots>;
  static constexpr int kSlots = Slots;

  Table(uint32_t buckets, uint64_t seed, const Options& options = {})
      : shared_(buckets, options.tags, seed, options.digest_seed),
        options_(options),
        marks_(options.marks ? shared_.buckets.size() * Slots : 0),
        random_(~seed) {}

  // Writes the value of each of up to kBurst keys, or kAbsent.
  void Lookup(std::span<const Key> keys, Value* values) const {
    Search search;
    Start(keys, search);
    Advance(keys, search, values);
    Finish(keys, search, values);
  }

  // The same in steps, each with the same arguments. A step reads only what the one before it has
  // fetched, so other work between them hides the waits for memory. Advance may leave its
  // fetching to a queue.
  void Start(std::span<const Key> keys, Search& search) const {
    Reader<Shared, Memory>::Start(shared_, options_.isa, keys, search);
  }
  void Advance(std::span<const Key> keys, Search& search, Value* values,
               FetchQueue* queue = nullptr) const {
    Reader<Shared, Memory>::Advance(shared_, options_.isa, keys, search, values, queue);
  }
  void Finish(std::span<const Key> keys, const Search& search, Value* values) const {
    Reader<Shared, Memory>::Finish(shared_, options_.isa, keys, search, values);
  }

  Value Find(const Key& key) const {
    Value value = kAbsent;
    Reader<Shared, Memory>::Find(shared_, key, value);
    return value;
  }

  // Mark sets the mark of a key that a search has found: a byte outside the buckets that follows
  // its entry. It waits for no memory if FetchMark came first. A mark that races with a move may be
  // lost or land on another entry. Both need Options::marks.
  void FetchMark(const Search& search, size_t i) const {
    Memory::Prefetch(&marks_[size_t{search.firsts[i]} * Slots]);
    Memory::Prefetch(&marks_[size_t{search.seconds[i]} * Slots]);
  }
  void Mark(const Key& key, const Search& search, size_t i, uint8_t mark) const {
    Position position = kNowhere;
    if (search.by_tags && HasBit(search.onward, i)) {
      // Only that slot's line has been fetched.
      const uint32_t bucket = search.offsets[i] / sizeof(Bucket);
      const auto slot = static_cast<int>(search.slots[i]);
      if (shared_.buckets[bucket].template Holds<Memory>(slot, key)) position = {bucket, slot};
    }
    if (!position) position = Locate(key, search.digests[i] * shared_.spread);
    if (position && MarkAt(position) != mark) SetMark(position, mark);
  }

  // Inserts or updates, and allocates nothing. A refusal changes nothing.
  PutResult Put(const Key& key, Value value, uint8_t mark = 0) {
    const uint64_t hash = shared_.hash(key);
    if (const auto position = MayHold(hash) ? Locate(key, hash) : kNowhere) {
      Memory::Store(shared_.buckets[position.bucket].value(position.slot), value);
      SetMark(position, mark);
      return PutResult::kUpdated;
    }
    int moves = 0;
    Position room = MakeRoom(hash, options_.placement, options_.max_moves, moves);
    if (!room && options_.stash) room = RoomInStash();
    if (!room) return PutResult::kRefused;
    Enter(room, key, hash, value, mark, moves);
    return PutResult::kInserted;
  }

  // Starts the memory reads for inserting up to kBurst keys, and gives each a hint.
  template <typename KeyAt>
  void Prepare(std::span<InsertHint> hints, const KeyAt& key_at) const {
    for (size_t i = 0; i < hints.size(); ++i) hints[i] = {this, shared_.hash(key_at(i)), kNowhere};
    LookAhead(shared_, hints, [&](uint32_t bucket) {
      if (options_.marks) Prefetch(&marks_[size_t{bucket} * Slots]);
    });
  }

  // The quick way for a new key with room in a bucket. Otherwise it changes nothing and gives
  // false.
  bool TryInsert(const Key& key, Value value, uint8_t mark, const InsertHint& hint) {
    const uint64_t hash = hint.hash;
    if (hint.table != this || (MayHold(hash) && Locate(key, hash))) return false;
    int moves = 0;
    Position room = FreeSlot(shared_.Preferred(hash));
    if (!room && hint.mover && options_.placement == Placement::kBreadthFirst &&
        options_.max_moves != 0) {
      // It may be another entry by now, but its bucket is full.
      if (const Position free = FreeSlot(OtherBucket(shared_, hint.mover))) {
        Move(room = hint.mover, free);
        moves = 1;
      }
    }
    if (!room) room = MoveAside(hash, options_.placement, options_.max_moves, moves);
    if (room) Enter(room, key, hash, value, mark, moves);
    return static_cast<bool>(room);
  }

  // As PageArray::Touch.
  Task<> Touch(Pacer& pacer) const {
    co_await shared_.buckets.Touch(pacer);
    co_await shared_.tags.Touch(pacer);
    co_await marks_.Touch(pacer);
  }

  // Returns the value that the key had, or kAbsent.
  Value Erase(const Key& key) {
    const uint64_t hash = shared_.hash(key);
    const auto position = Locate(key, hash);
    if (!position) return kAbsent;
    const Value value = shared_.buckets[position.bucket].value(position.slot);
    const uint32_t first = shared_.First(hash);
    Vacate(position, StateOf(position.bucket));
    if (position.bucket != first) Publish(first, state::WithoutGuest(StateOf(first)));
    --size_;
    return value;
  }

  // Finishes the inserts that Put left in the stash, with breadth-first searches that
  // Options::max_moves does not bound. Entries for which there is still no room stay.
  void DrainStash() {
    for (uint32_t i = 0; i < kStashBuckets * Slots && shared_.stashed != 0; ++i) {
      const Position from = {shared_.bucket_count + i / Slots, static_cast<int>(i % Slots)};
      if ((StateOf(from.bucket) >> from.slot & 1) == 0) continue;
      const uint64_t hash = shared_.hash(shared_.buckets[from.bucket].KeyAt(from.slot));
      int moves = 0;
      if (const auto room = MakeRoom(hash, Placement::kBreadthFirst, kMostMoves, moves))
        Move(from, room);
    }
  }

  // Calls visit(key, value, mark) for the entries of buckets [begin, end), of all_buckets() with
  // the stash. `visit` may erase the entry that it is given.
  template <typename Visit>
  void ForEach(size_t begin, size_t end, const Visit& visit) const {
    for (size_t i = begin; i < std::min(end, all_buckets()); ++i) {
      const Bucket& bucket = shared_.buckets[i];
      for (uint32_t slots = bucket.state & state::kValid; slots != 0; slots &= slots - 1) {
        const int slot = std::countr_zero(slots);
        visit(bucket.KeyAt(slot), bucket.value(slot), MarkAt({static_cast<uint32_t>(i), slot}));
      }
    }
  }

  template <typename Visit>
  void ForEach(const Visit& visit) const {
    ForEach(0, all_buckets(), visit);
  }

  size_t size() const { return size_; }
  size_t stashed() const { return shared_.stashed; }
  size_t slots() const { return size_t{shared_.bucket_count} * Slots; }
  size_t all_buckets() const { return shared_.buckets.size(); }
  size_t bytes() const {
    return sizeof(*this) + shared_.buckets.bytes() + shared_.tags.bytes() + marks_.bytes();
  }
  const Options& options() const { return options_; }
  const MoveCounts& moves() const { return moves_; }
  const Bucket& bucket(size_t index) const { return shared_.buckets[index]; }

  // Whether the key lies in its first bucket, or nowhere with the filter there saying so.
  bool FirstBucketDecides(const Key& key) const {
    const uint64_t hash = shared_.hash(key);
    const uint32_t first = shared_.First(hash);
    return SlotOf(first, key) || (StateOf(first) & state::FilterBit(hash)) == 0;
  }

  // The words of tags and the buckets that a lookup of the key reads, chance equal tags aside.
  int Accesses(const Key& key) const {
    if (shared_.tags.size() == 0) return FirstBucketDecides(key) ? 1 : 2;
    return Find(key) == kAbsent ? 2 : 3;
  }

 private:
  using Shared = Storage<Bucket, Hash>;

  uint32_t StateOf(uint32_t bucket) const { return Memory::Load(shared_.buckets[bucket].state); }
  bool InStash(Position position) const { return position.bucket >= shared_.bucket_count; }

  // Marks are hints and order nothing.
  uint8_t MarkAt(Position position) const {
    if (!options_.marks) return 0;
    return __atomic_load_n(&marks_[size_t{position.bucket} * Slots + position.slot],
                           __ATOMIC_RELAXED);
  }
  void SetMark(Position position, uint8_t mark) const {
    if (!options_.marks) return;
    __atomic_store_n(&marks_[size_t{position.bucket} * Slots + position.slot], mark,
                     __ATOMIC_RELAXED);
  }

  Position SlotOf(uint32_t bucket, const Key& key) const {
    const uint32_t slots =
        PortableMatch<Memory>::Slots(shared_.buckets[bucket], key) & StateOf(bucket);
    if (slots == 0) return kNowhere;
    return Position{bucket, std::countr_zero(slots)};
  }

  // For the writer.
  bool MayHold(uint64_t hash) const {
    if (shared_.tags.size() == 0 || shared_.stashed != 0) return true;
    const uint64_t words =
        uint64_t{shared_.tags[shared_.Second(hash)]} << 32 | shared_.tags[shared_.First(hash)];
    return Shared::Tags::Find(words, Shared::Tags::TagOf(hash)) != 0;
  }

  Position Locate(const Key& key, uint64_t hash) const {
    const uint32_t first = shared_.First(hash);
    Position found = SlotOf(first, key);
    if (found || (StateOf(first) & state::FilterBit(hash)) == 0) return found;
    found = SlotOf(shared_.Second(hash), key);
    for (uint32_t i = 0; !found && i < kStashBuckets && Memory::Load(shared_.stashed) != 0; ++i) {
      found = SlotOf(shared_.bucket_count + i, key);
    }
    return found;
  }

  Position FreeSlot(uint32_t bucket) const {
    const uint32_t free = shared_.buckets[bucket].free_slots();
    if (free == 0) return kNowhere;
    return Position{bucket, std::countr_zero(free)};
  }

  Position RoomInStash() const {
    Position room = kNowhere;
    for (uint32_t i = 0; !room && i < kStashBuckets; ++i) room = FreeSlot(shared_.bucket_count + i);
    return room;
  }

  Position MakeRoom(uint64_t hash, Placement placement, int max_moves, int& moves) {
    const Position room = FreeSlot(shared_.Preferred(hash));
    return room ? room : MoveAside(hash, placement, max_moves, moves);
  }

  [[gnu::noinline]] Position MoveAside(uint64_t hash, Placement placement, int max_moves,
                                       int& moves) {
    Chain chain;
    const bool found = placement == Placement::kBreadthFirst
                           ? SearchBreadthFirst(shared_, hash, max_moves, chain)
                           : SearchRandomWalk(shared_, hash, max_moves, random_, chain);
    if (!found) return kNowhere;
    for (int i = 0; i < chain.moves; ++i) Move(chain.steps[i + 1], chain.steps[i]);
    moves = chain.moves;
    return chain.steps[chain.moves];
  }

  void Enter(Position room, const Key& key, uint64_t hash, Value value, uint8_t mark, int moves) {
    moves_.Count(moves);
    moves_.stashed += InStash(room);
    const uint32_t first = shared_.First(hash);
    if (InStash(room)) Memory::Store(shared_.stashed, shared_.stashed + 1);
    Occupy(room, key, hash, value, mark, StateOf(room.bucket));
    if (room.bucket != first) Publish(first, state::WithGuest(StateOf(first), hash));
    ++size_;
  }

  // The entry is in both places for a moment, and never in neither.
  void Move(Position from, Position to) {
    const Bucket& source = shared_.buckets[from.bucket];
    const Key key = source.KeyAt(from.slot);
    const uint64_t hash = shared_.hash(key);
    const uint32_t first = shared_.First(hash);
    const uint32_t target = StateOf(to.bucket);
    Occupy(to, key, hash, source.value(from.slot), MarkAt(from),
           to.bucket == first ? state::WithoutGuest(target) : target);
    if (InStash(from)) AdvanceEpoch();
    if (HasTag(from)) CountDeparture();
    const uint32_t left = StateOf(from.bucket);
    Vacate(from, from.bucket == first ? state::WithGuest(left, hash) : left);
  }

  void Occupy(Position position, const Key& key, uint64_t hash, Value value, uint8_t mark,
              uint32_t next_state) {
    shared_.buckets[position.bucket].template Fill<Memory>(position.slot, key, value);
    SetMark(position, mark);
    Publish(position.bucket, next_state | 1U << position.slot);
    if (HasTag(position)) SetTag(position, Shared::Tags::TagOf(hash));
  }

  void Vacate(Position position, uint32_t next_state) {
    if (HasTag(position)) {
      SetTag(position, 0);
      CountDeparture();
    }
    Publish(position.bucket, next_state & ~(1U << position.slot));
    if (InStash(position)) Memory::Store(shared_.stashed, shared_.stashed - 1);
  }

  bool HasTag(Position position) const { return position.bucket < shared_.tags.size(); }
  void SetTag(Position position, uint32_t tag) {
    uint32_t& word = shared_.tags[position.bucket];
    Memory::Store(word, Shared::Tags::With(word, position.slot, tag));
  }
  void CountDeparture() { Memory::Store(shared_.departures, shared_.departures + 1); }

  // The epoch advances twice in each round of a version, so one whole advance lies between any two
  // equal versions, however long a reader sleeps.
  void Publish(uint32_t bucket, uint32_t next_state) {
    next_state += state::kOneVersion;
    Memory::Store(shared_.buckets[bucket].state, next_state);
    if ((next_state & state::kVersion) << 1 == 0) AdvanceEpoch();
  }

  void AdvanceEpoch() { Memory::Store(shared_.epoch, shared_.epoch + 1); }

  Shared shared_;
  Options options_;
  PageArray<uint8_t> marks_;

  // The writer's own, on a line that readers do not load.
  alignas(kCacheLine) size_t size_ = 0;
  MoveCounts moves_;
  Random random_;
};

}  // namespace roost::cuckoo
