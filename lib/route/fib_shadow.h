// The writer's shadow of a route table: a trie of unexpanded prefixes, from which it builds the
// nodes that readers see.
//
// Each entry has two values, one for the live table and one for a draft, so neither a commit nor
// its refusal has to copy or allocate. The containers grow by small steps only.
#pragma once

#include <absl/container/btree_map.h>
#include <absl/container/inlined_vector.h>

#include <algorithm>
#include <array>
#include <bitset>
#include <memory>
#include <optional>
#include <span>
#include <utility>

#include "lib/base/task.h"
#include "lib/route/fib_layout.h"

namespace roost::fib {

// In the order of prefix expansion, a node's entries are its routes from short to long, and then,
// for each leaf and level, how many stems lie below.
struct ShadowEntry {
  static constexpr int kAnnouncement = 16;

  uint16_t order;  // The route's bits within the node, or kAnnouncement + level; then the leaf.
  std::array<uint32_t, 2> values;  // Zero: it is not on that side.
};

template <typename Family>
class ShadowTrie {
 public:
  using Node = absl::InlinedVector<ShadowEntry, 1>;

  // A stem as an address with its level in the last byte, which no stem uses. So in order, each
  // node comes just before its children.
  using StemId = std::conditional_t<Family::kIsV6, std::pair<uint64_t, uint64_t>, uint32_t>;

  static StemId IdOf(const Address<Family>& address, int level) {
    const auto number = Prefix<Family>::Of(address, StemBits(level)).address.number() | level;
    if constexpr (Family::kIsV6) {
      return {number >> 64, number};
    } else {
      return number;
    }
  }
  static Address<Family> AddressOf(const StemId& id) {
    if constexpr (Family::kIsV6) {
      return Address<Family>::FromNumber(Uint128{id.first} << 64 | id.second);
    } else {
      return Address<Family>::FromNumber(id);
    }
  }

  const Node* FindRoot(uint32_t index) const {
    const auto& block = roots_[index / kBlock];
    return block ? &(*block)[index % kBlock] : nullptr;
  }
  const Node* FindStem(const StemId& id) const {
    const auto found = stems_.find(id);
    return found == stems_.end() ? nullptr : &found->second;
  }

  // The first entry that is not before `order`. The usual node is counted through, which neither
  // mispredicts nor waits for one line before asking for the next.
  static ShadowEntry* PlaceOf(Node& node, uint16_t order) {
    if (node.size() > kRootLeaves)
      return std::ranges::lower_bound(node, order, {}, &ShadowEntry::order);
    size_t before = 0;
    for (const ShadowEntry& entry : node) before += entry.order < order ? 1 : 0;
    return node.data() + before;
  }

  // Whether a later entry, of either side, lies within this one of a root.
  bool HasMoreSpecific(uint32_t index, int rank, uint8_t leaf) const {
    const Node& node = *FindRoot(index);
    const unsigned leaves = kRootLeaves >> rank;
    bool found = false;
    for (auto entry = node.end(); leaves > 1 && (--entry)->order >> 8 > rank;)
      found |= static_cast<uint8_t>(entry->order - leaf) < leaves;
    return found;
  }

  // Each calls change(node). While `drafting`, that may leave the two sides different.
  template <typename Change>
  void ChangeRoot(uint32_t index, bool drafting, const Change& change) {
    auto& block = roots_[index / kBlock];
    if (!block) block = std::make_unique<Block>();
    if (drafting) unsettled_blocks_.set(index / kBlock);
    Node& node = (*block)[index % kBlock];
    change(node);
    if (node.empty()) node.clear();  // Frees its memory.
  }
  template <typename Change>
  void ChangeStem(const StemId& id, bool drafting, const Change& change) {
    if (drafting) {
      const auto [first, last] = unsettled_stems_.value_or(std::pair(id, id));
      unsettled_stems_ = {std::min(first, id), std::max(last, id)};
    }
    const auto node = stems_.try_emplace(id).first;
    change(node->second);
    if (node->second.empty()) stems_.erase(node);
  }

  // Makes the other side the same as this one. Changes meanwhile must write both.
  Task<> Settle(int side, Pacer& pacer) {
    for (size_t block = 0; block < roots_.size(); ++block) {
      if (!unsettled_blocks_[block]) continue;
      for (Node& node : *roots_[block]) SettleNode(node, side);
      co_await pacer.Step(Pacer::kMany);
    }
    unsettled_blocks_.reset();
    while (unsettled_stems_) {
      SettleSomeStems(side);
      co_await pacer.Step(Pacer::kMany);
    }
  }

 private:
  static constexpr size_t kBlock = 256;
  static constexpr size_t kBlocks = (size_t{1} << kIndexBits) / kBlock;
  using Block = std::array<Node, kBlock>;

  static void SettleNode(Node& node, int side) {
    const auto absent = [&](const ShadowEntry& entry) { return entry.values[side] == 0; };
    node.erase(std::remove_if(node.begin(), node.end(), absent), node.end());
    for (ShadowEntry& entry : node) entry.values[1 - side] = entry.values[side];
    if (node.empty()) node.clear();
  }

  void SettleSomeStems(int side) {
    auto& [next, last] = *unsettled_stems_;
    auto node = stems_.lower_bound(next);
    for (size_t i = 0; i < kBlock && node != stems_.end(); ++i) {
      SettleNode(node->second, side);
      node = node->second.empty() ? stems_.erase(node) : std::next(node);
    }
    if (node == stems_.end() || last < node->first) {
      unsettled_stems_.reset();
    } else {
      next = node->first;
    }
  }

  std::array<std::unique_ptr<Block>, kBlocks> roots_;
  absl::btree_map<StemId, Node> stems_;
  std::bitset<kBlocks> unsettled_blocks_;
  std::optional<std::pair<StemId, StemId>> unsettled_stems_;  // The first and the last.
};

}  // namespace roost::fib
