// One copy of what a route lookup reads: the index, the leaves and the stems.
//
// Any thread may look addresses up between two of its quiescent points. Only the writer may call
// the rest. A changed node is written anew and published by one store, and the old one's memory is
// reused after a grace period. A leaf that has a place of its own may change there.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <span>
#include <vector>

#include "lib/base/arena.h"
#include "lib/base/isa.h"
#include "lib/base/pages.h"
#include "lib/base/reclaimer.h"
#include "lib/cuckoo/elastic_table.h"
#include "lib/route/fib_layout.h"
#include "lib/route/fib_search.h"

namespace roost::fib {

template <typename Family>
class Image {
 public:
  using Leaf = fib::Leaf<Family>;
  using StemTable = cuckoo::ElasticTable<Stem<Family>, Stem<Family>::kSlots>;

  Image(Reclaimer& reclaimer, Isa isa);

  // The memory for a copy with room for that many more leaves. No reader may see it before CopyFrom
  // and Publish, and until then it can be enlarged.
  Image(Reclaimer& reclaimer, const Image& other, size_t room);
  Task<> Touch(Pacer& pacer) const;
  void CopyFrom(const Image& other);
  Task<> Enlarge(size_t room, Pacer& pacer) { return leaves_.Enlarge(room, pacer); }
  void Publish() { leaves_.Publish(); }

  // The steps of a lookup, as Fib describes them.
  using Addresses = std::span<const Address<Family>>;
  void Start(Addresses addresses, Search<Family>& search) const;
  void Advance(Addresses addresses, Search<Family>& search) const;
  void Finish(Addresses addresses, Search<Family>& search, GroupId* groups) const;

  // The default route is in no leaf, so that a lookup can do without it. This gives its group to
  // those that have none.
  void FallBack(std::span<GroupId> groups) const {
    const GroupId otherwise = fallback();
    if (otherwise == kNoRoute) return;
    for (GroupId& group : groups) group = group == kNoRoute ? otherwise : group;
  }

  // Null, or by a leaf's number the group that it stands for. Its store pairs with the load here.
  const GroupId* aliases() const { return aliases_.load(std::memory_order_acquire); }
  void SetAliases(const GroupId* table) { aliases_.store(table, std::memory_order_release); }
  void Unalias(std::span<GroupId> groups) const {
    if (const GroupId* const table = aliases()) [[unlikely]] {
      for (GroupId& group : groups) group = table[group];
    }
  }

  GroupId fallback() const { return fallback_.load(std::memory_order_acquire); }
  void SetFallback(GroupId group) { fallback_.store(group, std::memory_order_release); }

  // The cache lines that a lookup of `address` reads, hash tables aside.
  int LinesRead(const Address<Family>& address) const;

  // More leaves than one SetRoot or SetNode takes: a node, and an empty child for each leaf.
  static constexpr size_t kMostForOneSet = size_t{2} * kNodeLeaves * Line<Family>::kLeaves;

  bool HasRoom(size_t leaves) const { return leaves_.HasRoom(leaves); }
  StemTable& stems() { return stems_; }

  // A leaf with kChild keeps the child that it has, or gets an empty one, and a leaf without loses
  // its child. So a child is set after its parent, and never erased.
  void SetRoot(uint32_t index, std::span<Leaf, kRootLeaves> leaves);
  void SetRoot(uint32_t index, GroupId everywhere);
  void SetNode(const Address<Family>& stem, int level, std::span<Leaf, kNodeLeaves> leaves);
  void EraseNode(const Address<Family>& stem, int level);

  // Whether these leaves, and no others, share one place that holds only a group. SetRootLeaf then
  // gives them all another.
  bool IsOneRun(uint32_t index, uint8_t first, uint32_t leaves) const;
  void SetRootLeaf(uint32_t index, uint8_t leaf, GroupId group);

  // Starts the reads that setting a root will need.
  void Prepare(uint32_t index) const { Prefetch(&leaves_[LeafOffset(index_[index], 0)]); }

  size_t live_bytes() const;
  size_t used_bytes() const;  // With the blocks that are free again.

 private:
  void ProbeStems(Addresses addresses, const uint32_t* leaves, GroupId* groups) const;

  std::span<Line<Family>> Lines(NodeId node) const {
    return {reinterpret_cast<Line<Family>*>(&leaves_[FirstLineOf(node)]), LinesOf(node)};
  }
  Line<Family>& LineOf(NodeId node, uint8_t byte) const {
    return *reinterpret_cast<Line<Family>*>(&leaves_[LineOffset<Family>(node, byte)]);
  }
  Leaf& LeafIn(NodeId node, uint8_t byte) const {
    Line<Family>& line = LineOf(node, byte);
    return line.runs[line.RunOf(byte)];
  }
  Leaf& RootLeaf(uint32_t index, uint32_t leaf) const {
    return leaves_[LeafOffset(index_[index], leaf << (32 - kRootBits))];
  }

  // The leaf that points to the child of this level.
  Leaf& PointerTo(const Address<Family>& stem, int level) const;

  template <typename OldLeaf>
  void KeepChildren(std::span<Leaf> leaves, const OldLeaf& old_leaf, std::vector<NodeId>& lost);
  std::array<Leaf, kNodeLeaves> ChildrenOf(NodeId node) const;  // Its other leaves are zero.
  NodeId WriteNode(std::span<const Leaf, kNodeLeaves> leaves, GroupId displaced);
  void RetireNode(NodeId node);
  void RetireTree(NodeId node);
  void PublishRoot(uint32_t index, IndexWord<Family> word);

  Isa isa_;
  std::atomic<GroupId> fallback_ = kNoRoute;
  std::atomic<const GroupId*> aliases_ = nullptr;
  PageArray<IndexWord<Family>> index_;
  StemTable stems_;
  Arena<Leaf> leaves_;
};

}  // namespace roost::fib
