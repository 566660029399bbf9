// Maps each prefix to a next-hop group, by longest match.
//
// Any thread may look addresses up between two of its quiescent points. Only the writer may call
// the rest. A lookup sees one Set either whole or not at all, and likewise a whole draft.
//
// A draft is a second version of the table, which is built aside while the live one goes on
// changing. Its steps are Begin, SetDraft, Build, then Commit or Abandon, and last Settle.
#pragma once

#include <absl/container/btree_set.h>

#include <cstdint>
#include <deque>
#include <memory>
#include <span>
#include <vector>

#include "lib/base/reclaimer.h"
#include "lib/base/task.h"
#include "lib/net/address.h"
#include "lib/route/fib_image.h"
#include "lib/route/fib_shadow.h"

namespace roost {

template <typename Family>
class Fib {
 public:
  Fib(Reclaimer& reclaimer, Isa isa);

  // Takes up to kBurst addresses. Writes kNoRoute where no prefix covers one.
  void Lookup(std::span<const Address<Family>> addresses, GroupId* groups) const {
    Search search;
    Start(Read(), addresses, search);
    Finish(addresses, search, groups);
  }

  // The same in steps, with no quiescent point among them. Each fetches what the next will read, so
  // other work between them hides the waits for memory. IPv4 has a use for one Advance and IPv6
  // for up to three; Finish takes those that are left.
  using Search = fib::Search<Family>;
  using Image = fib::Image<Family>;
  const Image& Read() const { return image_.Read(); }
  static void Start(const Image& image, std::span<const Address<Family>> addresses,
                    Search& search) {
    search.image = &image;
    image.Start(addresses, search);
  }
  static void Advance(std::span<const Address<Family>> addresses, Search& search) {
    if (search.steps_left != 0) search.image->Advance(addresses, search);
  }
  static void Finish(std::span<const Address<Family>> addresses, Search& search, GroupId* groups) {
    search.image->Finish(addresses, search, groups);
    search.image->FallBack({groups, addresses.size()});
    search.image->Unalias({groups, addresses.size()});
  }

  // As if there were no default route, whose group it returns.
  static GroupId LookupSpecific(const Image& image, std::span<const Address<Family>> addresses,
                                GroupId* groups) {
    Search search;
    Start(image, addresses, search);
    search.image->Finish(addresses, search, groups);
    GroupId fallback = image.fallback();
    image.Unalias({groups, addresses.size()});
    image.Unalias({&fallback, 1});
    return fallback;
  }

  GroupId Lookup(const Address<Family>& address) const {
    GroupId group = kNoRoute;
    Lookup({&address, 1}, &group);
    return group;
  }

  // Sets the prefix in the live table, and in the draft if there is one. kNoRoute withdraws it. If
  // this throws std::bad_alloc, it has changed nothing.
  void Set(const Prefix<Family>& prefix, GroupId live, GroupId drafted);
  void Set(const Prefix<Family>& prefix, GroupId group) { Set(prefix, group, group); }

  // Takes the memory for a Set that follows at once. May throw std::bad_alloc.
  void MakeRoom(const Prefix<Family>& prefix);

  // Sets room aside for one Set, whatever Sets come before it, until it is Released. False if the
  // table would have to grow.
  bool Hold(const Prefix<Family>& prefix);
  void Release() { held_ = 0; }

  // Starts the memory reads of a Set that will follow soon.
  void Prepare(const Prefix<Family>& prefix) const;

  // Only Begin and Build take more than a little memory. After Build has thrown, Abandon.
  Task<> Begin(Pacer& pacer);
  void SetDraft(const Prefix<Family>& prefix, GroupId group);
  Task<> Build(Pacer& pacer);
  void Commit();
  void Abandon() { draft_.reset(); }
  Task<> Settle(Pacer& pacer) { return shadow_.Settle(live_.side, pacer); }

  // Of the draft if there is one, and else of the live table.
  void SetAliases(const GroupId* table) { (draft_ ? *draft_->image : *image_).SetAliases(table); }

  size_t lookup_bytes() const { return image_->live_bytes(); }
  int LinesRead(const Address<Family>& address) const { return image_->LinesRead(address); }

  // What a copy of the newest version takes.
  size_t copy_bytes() const { return (draft_ ? *draft_->image : *image_).used_bytes(); }

 private:
  using Leaf = fib::Leaf<Family>;
  using ShadowTrie = fib::ShadowTrie<Family>;
  using StemId = typename ShadowTrie::StemId;

  struct Version {
    int side = 0;  // Which of an entry's two values is its own.

    // Routes no longer than the index, as a binary heap, and the longest of them over each word.
    PageArray<GroupId> short_routes;
    PageArray<GroupId> covers;
    size_t root_entries = 0;
    size_t hashed_stems = 0;

    // Of a draft. Until it is built, a change only notes the stems that are to be rebuilt, and
    // SetDraft the roots too. A Set rebuilds its roots, or a flapping short route would outrun
    // Build.
    std::unique_ptr<Image> image;
    bool built = true;
    bool defers_roots = false;
    std::vector<bool> root_is_dirty;
    std::deque<uint32_t> dirty_roots;
    absl::btree_set<StemId> dirty_stems;
  };

  Image& ImageOf(const Version& version) const { return version.image ? *version.image : *image_; }
  static size_t RoomFor(const Version& version, const Prefix<Family>& prefix);
  static size_t SpareRoom(const Version& version);
  void MakeRoomIn(Version& version, const Prefix<Family>& prefix);
  void SetIn(Version& version, const Prefix<Family>& prefix, GroupId group);
  void SetShort(Version& version, const Prefix<Family>& prefix, GroupId group);
  void Cover(Version& version, uint32_t tree_node, GroupId group);
  void Edit(Version& version, const Address<Family>& address, int level, int rank, uint8_t leaf,
            uint32_t value, int delta);
  void Announce(Version& version, const Address<Family>& address, int level, int delta);
  void TouchRoot(Version& version, uint32_t index);
  void RebuildRoot(const Version& version, uint32_t index);
  void RebuildStem(const Version& version, const StemId& id);
  Task<> RebuildDirty(Pacer& pacer);
  void Publish(std::unique_ptr<Image> image);

  Published<Image> image_;

  // The writer's own, on lines that readers do not load.
  alignas(kCacheLine) Reclaimer& reclaimer_;
  ShadowTrie shadow_;
  Version live_;
  std::unique_ptr<Version> draft_;
  size_t held_ = 0;  // Leaves.
};

}  // namespace roost
