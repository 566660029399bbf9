// The two-bucket table for records that must stay where they are, because readers write to them.
//
// A slot holds a record's number under a tag from its hash, and the key lies in the record. A
// bucket has eight slots and the table stays half empty, so nearly every hit reads one bucket and
// one record.
//
// Any thread may look up at any time. One thread, the writer, may call the rest. It fills a record
// before it inserts the number, and reuses an erased one only after a grace period. So a hit proves
// itself by the record's key. A moving entry enters its new slot, is counted, and only then leaves
// the old one. So a miss stands if no move was counted meanwhile.
#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>
#include <span>

#include "lib/base/bits.h"
#include "lib/base/fetch_queue.h"
#include "lib/base/intrinsics.h"
#include "lib/base/isa.h"
#include "lib/cuckoo/breadth_first.h"
#include "lib/cuckoo/guess_avx2.h"

namespace roost::cuckoo {

template <typename Memory = SharedMemory>
class Index {
 public:
  // No record has this number.
  static constexpr uint32_t kNone = 0;

  // Leaves five bits for the tag.
  static constexpr uint32_t kMostNumbers = 1U << 27;

  // For so many entries, whose numbers are below `end`.
  Index(uint32_t entries, uint32_t end)
      : shared_{PageArray<Bucket>(entries / (Bucket::kSlots / 2) + 2),
                UINT32_MAX << std::bit_width(end - 1)} {}

  void FetchFirst(uint64_t hash) const { Memory::Prefetch(&shared_.buckets[shared_.First(hash)]); }
  void FetchFirsts(std::span<const uint64_t> hashes, FetchQueue& queue) const {
    const Bucket* const buckets = shared_.buckets.data();
    const uint32_t count = shared_.buckets.size();
    queue.Add(FirstBits(hashes.size()),
              [=](size_t i) { return buckets + Reduce(hashes[i], count); });
  }
  void FetchSecond(uint64_t hash) const {
    Memory::Prefetch(&shared_.buckets[shared_.Second(hash)]);
  }

  // For each hash, the record that most likely has the key, by the first bucket alone. Fetches the
  // second bucket where there is none.
  void Guess(Isa isa, std::span<const uint64_t> hashes, uint32_t* __restrict numbers) const {
    const Bucket* const buckets = shared_.buckets.data();
    const uint32_t mask = shared_.tag_mask;
    const uint32_t count = shared_.buckets.size();
    for (; isa != Isa::kPortable && hashes.size() >= 8; hashes = hashes.subspan(8), numbers += 8) {
      const auto bucket_of = [=](size_t i) { return buckets + Reduce(hashes[i], count); };
      for (const size_t i : Bits(GuessEight(bucket_of, hashes.data(), mask, numbers)))
        FetchSecond(hashes[i]);
    }
    for (const uint64_t hash : hashes) {
      const Bucket& bucket = buckets[Reduce(hash, count)];
      const uint32_t slots = bucket.Holding(TagUnder(mask, hash), mask);
      if (slots == 0) [[unlikely]]
        FetchSecond(hash);
      *numbers++ = slots == 0 ? kNone : Memory::Load(bucket.slots[*Bits(slots)]) & ~mask;
    }
  }

  // The number of which has_key(number) is true.
  template <typename HasKey>
  uint32_t Find(uint64_t hash, const HasKey& has_key) const {
    uint64_t seen = 0;
    do {
      seen = Memory::Load(moves_);
      for (const uint32_t place : {shared_.First(hash), shared_.Second(hash)}) {
        const Bucket& bucket = shared_.buckets[place];
        for (const size_t slot : Bits(bucket.Holding(shared_.TagOf(hash), shared_.tag_mask))) {
          const uint32_t number = NumberIn(bucket, slot);
          if (number != kNone && has_key(number)) return number;
        }
      }
    } while (!Memory::Unchanged(moves_, seen));
    return kNone;
  }

  // For a key that is absent. A refusal changes nothing.
  bool Insert(uint64_t hash, uint32_t number) {
    for (const uint32_t place : {shared_.First(hash), shared_.Second(hash)}) {
      const uint32_t free = shared_.buckets[place].free_slots();
      if (free == 0) continue;
      Memory::Store(SlotAt({place, std::countr_zero(free)}), shared_.TagOf(hash) | number);
      return true;
    }
    return MoveAside(hash, number);
  }

  void Erase(uint64_t hash, uint32_t number) {
    for (const uint32_t place : {shared_.First(hash), shared_.Second(hash)}) {
      Bucket& bucket = shared_.buckets[place];
      const uint32_t slots = bucket.Holding(shared_.TagOf(hash) | number, UINT32_MAX);
      if (slots != 0) return Memory::Store(bucket.slots[*Bits(slots)], 0U);
    }
  }

  Task<> Touch(Pacer& pacer) const { return shared_.buckets.Touch(pacer); }

  uint64_t moves() const { return moves_; }
  size_t bytes() const { return shared_.buckets.bytes(); }

 private:
  struct alignas(32) Bucket {
    static constexpr int kSlots = 8;

    // A bit for each slot whose masked bits are those, in instructions that every x86-64 processor
    // has. It only says where to look.
    [[ROOST_UNWATCHED]] uint32_t Holding(uint32_t bits, uint32_t mask) const {
      using Four = uint32_t __attribute__((vector_size(16), may_alias));
      const Four* const halves = reinterpret_cast<const Four*>(slots);
      return _mm_movemask_ps(reinterpret_cast<__m128>((halves[0] & mask) == bits)) |
             _mm_movemask_ps(reinterpret_cast<__m128>((halves[1] & mask) == bits)) << 4;
    }
    uint32_t free_slots() const { return Holding(0, UINT32_MAX); }

    uint32_t slots[kSlots];
  };

  // Never that of a free slot.
  static uint32_t TagUnder(uint32_t mask, uint64_t hash) {
    return std::max(static_cast<uint32_t>(hash >> 32) & mask, -mask);
  }

  // As the search for room wants it.
  struct Shared {
    using Bucket = Index::Bucket;

    uint32_t TagOf(uint64_t hash) const { return TagUnder(tag_mask, hash); }
    uint32_t First(uint64_t hash) const { return Reduce(hash, buckets.size()); }
    uint32_t Second(uint64_t hash) const { return Partner(First(hash), TagOf(hash)); }

    // Each of an entry's buckets follows from the other and the tag, so a move reads no record.
    uint32_t Partner(uint32_t bucket, uint32_t tag) const {
      const uint32_t sum = Reduce(tag * 0x9e3779b97f4a7c15 >> 32, buckets.size());
      return sum - bucket + (sum < bucket ? buckets.size() : 0);
    }
    friend uint32_t OtherBucket(const Shared& table, Position at) {
      return table.Partner(at.bucket, table.buckets[at.bucket].slots[at.slot] & table.tag_mask);
    }

    bool IsFull(uint32_t bucket) const { return buckets[bucket].free_slots() == 0; }
    void PrefetchForIsFull(uint32_t bucket) const { Prefetch(&buckets[bucket]); }

    PageArray<Bucket> buckets;
    uint32_t tag_mask;
  };

  uint32_t NumberIn(const Bucket& bucket, size_t slot) const {
    return Memory::Load(bucket.slots[slot]) & ~shared_.tag_mask;
  }
  uint32_t& SlotAt(Position at) const { return shared_.buckets[at.bucket].slots[at.slot]; }

  [[gnu::noinline]] bool MoveAside(uint64_t hash, uint32_t number) {
    Chain chain;
    if (!SearchBreadthFirst(shared_, hash, kMostMoves, chain)) return false;
    for (int i = 0; i < chain.moves; ++i) {
      Memory::Store(SlotAt(chain.steps[i]), SlotAt(chain.steps[i + 1]));
      Memory::Store(moves_, moves_ + 1);
    }
    Memory::Store(SlotAt(chain.steps[chain.moves]), shared_.TagOf(hash) | number);
    return true;
  }

  Shared shared_;
  alignas(kCacheLine) uint64_t moves_ = 0;
};

}  // namespace roost::cuckoo
