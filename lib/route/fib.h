// Maps each prefix to a next-hop group, by longest match.
//
// Any thread may look addresses up between two of its quiescent points. Only the writer may call
// the rest. A lookup sees one Set either whole or not at all, and likewise all the Sets between
// Begin and Commit.
#pragma once

#include <absl/container/btree_set.h>
#include <absl/container/flat_hash_map.h>
#include <absl/container/inlined_vector.h>
#include <absl/numeric/int128.h>

#include <cstdint>
#include <deque>
#include <memory>
#include <span>
#include <vector>

#include "lib/base/reclaimer.h"
#include "lib/net/address.h"
#include "lib/route/fib_image.h"

namespace roost {

template <typename Family>
class Fib {
 public:
  Fib(Reclaimer& reclaimer, Isa isa);

  // Takes up to kBurst addresses. Writes kNoRoute where no prefix covers one.
  void Lookup(std::span<const Address<Family>> addresses, GroupId* groups) const {
    Search search;
    Start(addresses, search);
    Finish(addresses, search, groups);
  }

  // The same in steps, with no quiescent point among them. Each fetches what the next will read, so
  // other work between them hides the waits for memory. IPv4 has a use for one Advance and IPv6
  // for up to six; Finish takes those that are left.
  using Search = fib::Search<Family>;
  void Start(std::span<const Address<Family>> addresses, Search& search) const {
    search.image = &image_.Read();
    search.image->Start(addresses, search);
  }
  static void Advance(std::span<const Address<Family>> addresses, Search& search) {
    if (search.steps_left != 0) search.image->Advance(addresses, search);
  }
  static void Finish(std::span<const Address<Family>> addresses, Search& search, GroupId* groups) {
    search.image->Finish(addresses, search, groups);
  }

  GroupId Lookup(const Address<Family>& address) const {
    GroupId group = kNoRoute;
    Lookup({&address, 1}, &group);
    return group;
  }

  // kNoRoute withdraws the prefix.
  void Set(const Prefix<Family>& prefix, GroupId group);

  // Starts the memory reads of a Set that will follow soon.
  void Prepare(const Prefix<Family>& prefix) const;

  // Starts building aside, on a copy.
  void Begin();

  // Does a short slice of the work that Sets since Begin have left. Returns whether more remains.
  bool Build();

  void Commit();

  size_t lookup_bytes() const { return image_->live_bytes(); }
  int LinesRead(const Address<Family>& address) const { return image_->LinesRead(address); }

 private:
  using Image = fib::Image<Family>;
  using Leaf = fib::Leaf<Family>;

  // What a node is drawn from, in the order of drawing: its routes from short to long, and then,
  // for each leaf and level, how many stems lie below.
  struct Stroke {
    uint16_t order;  // The route's bits within the node, or kAnnouncement + level; then the leaf.
    uint32_t value;
  };
  static constexpr int kAnnouncement = 16;

  struct Node {
    absl::InlinedVector<Stroke, 4> strokes;
  };

  // A stem as an address with its level in the last byte, which no stem uses. So in order, each
  // node comes just before its children.
  using StemId = std::conditional_t<Family::kIsV6, absl::uint128, uint32_t>;
  static StemId IdOf(const Address<Family>& address, int level);

  void SetShort(const Prefix<Family>& prefix, GroupId group);
  void Cover(uint32_t tree_node, GroupId group);
  void Edit(const Address<Family>& address, int level, int rank, uint8_t leaf, uint32_t value,
            int delta);
  void Announce(const Address<Family>& address, int level, int delta);
  void TouchRoot(uint32_t index, Node* node);
  void DrawRoot(uint32_t index, Node* node);
  void DrawStem(const StemId& id);
  Image& ImageWithRoom();
  void Publish(std::unique_ptr<Image> image);

  Published<Image> image_;

  // The writer's own, on lines that readers do not load.
  alignas(kCacheLine) std::unique_ptr<Image> aside_;
  Reclaimer& reclaimer_;

  // Routes no longer than the index, as a binary heap, and the longest of them over each word.
  PageArray<GroupId> short_routes_;
  PageArray<GroupId> covers_;

  absl::flat_hash_map<uint32_t, Node> roots_;
  absl::flat_hash_map<StemId, Node> stems_;

  // What Build has yet to draw.
  std::vector<bool> root_is_dirty_;
  std::deque<uint32_t> dirty_roots_;
  absl::btree_set<StemId> dirty_stems_;
};

}  // namespace roost
