// Tells whether an address is in a set: what workers read of one family's prefixes.
//
// It holds only the edges at which addresses go in or out, so prefixes that nest or touch cost
// nothing. A node divides the span of its edges evenly, into slots for a few edges each. A slot
// names those, or another node where they crowd. So memory follows the size of the set, and most
// lookups read one slot and its edges.
//
// A large IPv4 set also has a summary, with two bits for each /24: all out, all in, or mixed. Most
// lookups read only that.
//
// Any thread may look up between two of its quiescent points. The writer never overwrites what a
// slot has named: it appends, and stores the slot. When the room is used up it makes another table.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <tuple>
#include <vector>

#include "lib/base/bits.h"
#include "lib/base/isa.h"
#include "lib/base/pages.h"
#include "lib/net/address.h"

namespace roost {

template <typename Family>
class Membership {
 public:
  using Number = typename Family::Number;

  // From the top: an offset, the number of edges there or kInner, and whether the addresses before
  // the first edge are in.
  using Slot = uint32_t;

  // Its slots follow it. The first and the last also take all that lies beyond them.
  struct alignas(Number) Node {
    uint32_t PlaceOf(Number address) const {
      return std::min<Number>(std::max(address >> shift, first) - first, last);
    }
    Number StartOf(uint32_t place) const { return (first + place) << shift; }
    Slot* slots() { return reinterpret_cast<Slot*>(this + 1); }

    Number first;
    uint32_t last;
    uint32_t shift;
    int32_t edits_left;  // The writer's own: after these, the node is made anew.
  };

  struct Search {
    Number addresses[kBurst];
    uint32_t places[kBurst];  // In Slots from the start of the table.
    Slot slots[kBurst];
    size_t count;

    // A bit for each address.
    uint32_t open;     // The next step reads for it.
    uint32_t walked;   // It ends at a slot's edges.
    uint32_t members;  // By the summary.

    enum : uint8_t { kSummary, kSlots, kNodes } next;
    const Membership* table;
  };

  // Empty, with room for about so many edges.
  Membership(Isa isa, size_t room);

  // For a search whose addresses and count are set. Each step fetches what the next will read, and
  // Finish takes those that are left. It gives a bit for each address that is in.
  void Start(Search& search) const;
  static void Advance(Search& search);
  static uint32_t Finish(Search& search);

  bool Contains(Number address) const;

  // An edge is the last address before a change. Gives the slot that names them, which no reader
  // sees yet; nothing if the room is used up.
  Task<std::optional<Slot>> Append(std::span<const Number> edges, bool inside, Pacer& pacer);

  // Gives a table that no reader sees yet a summary of all its edges, if it gains by one.
  Task<> Summarise(std::span<const Number> edges, bool inside, Pacer& pacer);
  bool has_summary() const { return summary_.size() != 0; }

  // After the slots are published: corrects the summary of whole /24s, by their edges.
  static constexpr Number kWithinBlock = 0xff;
  void Resummarise(Number first, Number last, std::span<const Number> edges, bool inside);

  static void Publish(Slot& place, Slot slot) {
    __atomic_store_n(&place, slot, __ATOMIC_RELEASE);  // Pairs with Load.
  }
  Slot& root() { return root_; }
  Node* NodeOf(Slot slot) const { return IsInner(slot) ? &NodeAt(slot) : nullptr; }

  size_t room() const { return units_.size(); }
  size_t used() const { return used_; }
  size_t bytes() const { return units_.bytes() + summary_.bytes(); }

 private:
  static constexpr uint32_t kInner = 15;
  static constexpr int kOffsetAt = 5;
  static constexpr uint32_t kMostEdges = Family::kIsV6 ? 6 : kInner - 1;
  static constexpr uint32_t kOverread = 16;

  enum Share : uint8_t { kOut, kIn, kMixed };
  static constexpr int kBlockBits = 8;
  static constexpr uint32_t kBlocksInByte = 4;

  static Slot Load(const Slot& place) { return __atomic_load_n(&place, __ATOMIC_ACQUIRE); }
  static uint32_t CountOf(Slot slot) { return slot >> 1 & kInner; }
  static bool IsInner(Slot slot) { return CountOf(slot) == kInner; }
  Number* EdgesOf(Slot slot) const { return &units_[slot >> kOffsetAt]; }
  Node& NodeAt(Slot slot) const { return *reinterpret_cast<Node*>(EdgesOf(slot)); }

  const Slot* words() const { return reinterpret_cast<const Slot*>(units_.data()); }
  uint32_t FirstPlaceOf(Slot inner) const { return NodeAt(inner).slots() - words(); }

  bool IsIn(Slot slot, Number address) const;
  void SetShares(uint32_t first_block, uint32_t end_block, Share share);
  void ReadSummary(Search& search) const;
  void Step(Search& search) const;
  void Descend(Search& search) const;
  void Read(Search& search) const;
  [[ROOST_AVX2]] uint32_t ScanAvx2(const Search& search) const
    requires(!Family::kIsV6);
  std::optional<Slot> Allocate(size_t units, uint32_t count, bool inside);
  std::optional<Slot> AppendLeaf(std::span<const Number> edges, bool inside);

  PageArray<Number> units_;
  PageArray<uint8_t> summary_;
  Slot root_ = 0;
  Isa isa_;

  alignas(kCacheLine) size_t used_ = 0;
};

// The tables of all sets at one moment, by the sets' numbers.
using SetTables = std::vector<std::tuple<const Membership<Ipv4>*, const Membership<Ipv6>*>>;

template <typename Family>
const Membership<Family>& TableOf(const SetTables& sets, size_t number) {
  return *std::get<const Membership<Family>*>(sets[number]);
}

}  // namespace roost
