// One copy of what a route lookup reads: the index, the leaves and the stems.
//
// Any thread may call Lookup between two of its quiescent points. Only the writer may call the
// rest. Nodes are never changed: a new one is published by one store, and the old one's memory is
// reused after a grace period.
#pragma once

#include <cstdint>
#include <span>

#include "lib/base/arena.h"
#include "lib/base/isa.h"
#include "lib/base/pages.h"
#include "lib/base/reclaimer.h"
#include "lib/cuckoo/elastic_table.h"
#include "lib/route/fib_layout.h"

namespace roost::fib {

template <typename Family>
class Image {
 public:
  using Leaf = fib::Leaf<Family>;
  using StemTable = cuckoo::ElasticTable<Stem<Family>, Stem<Family>::kSlots>;

  Image(Reclaimer& reclaimer, Isa isa);

  // A copy with room to grow, which no reader sees yet.
  Image(Reclaimer& reclaimer, const Image& other);

  // Takes up to kBurst addresses.
  void Lookup(std::span<const Address<Family>> addresses, GroupId* groups) const;

  // The cache lines that a lookup of `address` reads, hash tables aside.
  int LinesRead(const Address<Family>& address) const;

  // Whether the next Set is sure to fit.
  bool has_room() const { return leaves_.HasRoom(kHeadLeaves + kNodeLeaves); }

  void SetRoot(uint32_t index, std::span<const Leaf, kRootLeaves> leaves);
  void SetRoot(uint32_t index, GroupId everywhere);
  void SetNode(const Stem<Family>& stem, std::span<const Leaf, kNodeLeaves> leaves);
  void EraseNode(const Stem<Family>& stem);

  size_t live_bytes() const;

 private:
  static constexpr uint32_t kHeadLeaves = sizeof(NodeHead) / sizeof(Leaf);

  template <typename Root>
  void LookupWith(std::span<const Address<Family>> addresses, GroupId* groups) const;
  void LookupAvx2(std::span<const Address<Family>> addresses, GroupId* groups) const;
  void LookupAvx512(std::span<const Address<Family>> addresses, GroupId* groups) const;
  void Descend(std::span<const Address<Family>> addresses, const uint32_t* root_leaves,
               GroupId* groups) const;

  const NodeHead& HeadAt(uint32_t offset) const {
    return *reinterpret_cast<const NodeHead*>(&leaves_[offset]);
  }

  void RetireNode(uint32_t offset);
  void PublishRoot(uint32_t index, uint64_t word);

  Isa isa_;
  PageArray<uint64_t> index_;
  StemTable stems_;
  Arena<Leaf> leaves_;
};

}  // namespace roost::fib
