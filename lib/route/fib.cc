#include "lib/route/fib.h"

#include <algorithm>
#include <array>
#include <new>

namespace roost {
namespace {

using fib::ShadowEntry;

constexpr uint32_t kIndexWords = 1U << fib::kIndexBits;

constexpr size_t kHashedStemsPerSet = 2;

// Returns whether the node has anything on that side.
template <typename Family, typename Leaf, size_t Count, typename Node>
bool ExpandPrefixes(const Node* node, int side, std::array<Leaf, Count>& leaves) {
  if (node == nullptr) return false;
  bool expanded = false;
  for (const ShadowEntry& entry : *node) {
    if (entry.values[side] == 0) continue;
    expanded = true;
    const int rank = entry.order >> 8;
    Leaf* const first = &leaves[entry.order & 0xff];
    if (rank < ShadowEntry::kAnnouncement) {
      std::fill_n(first, Count >> rank, entry.values[side]);
    } else {
      const int level = rank - ShadowEntry::kAnnouncement;
      *first |= level < fib::kFirstHashedLevel<Family> ? fib::kChild : 1U << (kGroupBits + level);
    }
  }
  return expanded;
}

}  // namespace

template <typename Family>
Fib<Family>::Fib(Reclaimer& reclaimer, Isa isa)
    : image_(reclaimer, std::make_unique<Image>(reclaimer, isa)),
      reclaimer_(reclaimer),
      live_{.short_routes = PageArray<GroupId>(2UL * kIndexWords),
            .covers = PageArray<GroupId>(kIndexWords)} {}

// A long route rebuilds its node and those above it, each with one new child at most. A short one
// rebuilds every root below it, in which an entry makes two runs at most.
template <typename Family>
size_t Fib<Family>::RoomFor(const Version& version, const Prefix<Family>& prefix) {
  if (prefix.length > fib::kIndexBits) return Image::kMostForOneSet;
  return std::min<size_t>(size_t{fib::kRootLeaves} << (fib::kIndexBits - prefix.length),
                          3 * version.root_entries);
}

// So that the fail-over of the shortest routes finds its memory there.
template <typename Family>
size_t Fib<Family>::SpareRoom(const Version& version) {
  return Image::kMostForOneSet + RoomFor(version, {}) * 3 / 2;
}

template <typename Family>
void Fib<Family>::MakeRoomIn(Version& version, const Prefix<Family>& prefix) {
  const size_t room = RoomFor(version, prefix) + held_;
  if (!ImageOf(version).HasRoom(room)) [[unlikely]] {
    if (version.image) {
      Pacer at_once;
      version.image->Enlarge(room + SpareRoom(version), at_once).RunNow();
    } else {
      auto larger = std::make_unique<Image>(reclaimer_, *image_, room + SpareRoom(version));
      larger->CopyFrom(*image_);
      Publish(std::move(larger));
    }
  }
  if (!version.built) return;
  auto& stems = ImageOf(version).stems();
  const size_t entries = version.hashed_stems + (held_ != 0 ? 2 : 1) * kHashedStemsPerSet;
  if (!stems.Fits(entries)) [[unlikely]] {
    Pacer at_once;
    stems.Reserve(entries, at_once).RunNow();
    stems.Release();
  }
}

template <typename Family>
void Fib<Family>::MakeRoom(const Prefix<Family>& prefix) {
  MakeRoomIn(live_, prefix);
  if (!draft_ || draft_->defers_roots) return;
  try {
    MakeRoomIn(*draft_, prefix);
  } catch (const std::bad_alloc&) {
    if (draft_->built) throw;
    draft_->defers_roots = true;  // The lack is then Build's to meet.
  }
}

template <typename Family>
bool Fib<Family>::Hold(const Prefix<Family>& prefix) {
  constexpr int kShortest = 8;
  if (prefix.length < kShortest) return false;
  const size_t room = std::max(Image::kMostForOneSet, size_t{fib::kRootLeaves} << std::max(
                                                          0, fib::kIndexBits - prefix.length));
  if (!image_->HasRoom(room) || !image_->stems().Fits(live_.hashed_stems + kHashedStemsPerSet))
    return false;
  held_ = room;
  return true;
}

template <typename Family>
void Fib<Family>::Set(const Prefix<Family>& prefix, GroupId live, GroupId drafted) {
  MakeRoom(prefix);
  SetIn(live_, prefix, live);
  if (draft_) SetIn(*draft_, prefix, drafted);
}

template <typename Family>
void Fib<Family>::SetDraft(const Prefix<Family>& prefix, GroupId group) {
  const bool deferred = std::exchange(draft_->defers_roots, true);
  SetIn(*draft_, prefix, group);
  draft_->defers_roots = deferred;
}

template <typename Family>
void Fib<Family>::SetIn(Version& version, const Prefix<Family>& prefix, GroupId group) {
  if (prefix.length == 0) {
    ImageOf(version).SetFallback(group);
  } else if (prefix.length <= fib::kIndexBits) {
    SetShort(version, prefix, group);
  } else if (prefix.length <= fib::kRootBits) {
    Edit(version, prefix.address, fib::kRootLevel, prefix.length - fib::kIndexBits,
         prefix.address.bytes[2] % fib::kRootLeaves, group, 0);
  } else {
    const int level = fib::LevelOf(prefix.length);
    Edit(version, prefix.address, level, prefix.length - fib::StemBits(level),
         prefix.address.bytes[fib::StemBits(level) / 8], group, 0);
  }
}

template <typename Family>
void Fib<Family>::Prepare(const Prefix<Family>& prefix) const {
  if (prefix.length > fib::kRootBits) return;
  const uint32_t index = fib::IndexOf(LoadBig<uint32_t>(&prefix.address));
  image_->Prepare(index);
  Prefetch(&live_.covers[index]);
  // The processor goes on with the caller's work while these loads wait.
  if (const auto* const node = shadow_.FindRoot(index)) {
    Prefetch(node->data());
    Prefetch(node->data() + node->size() / 2);
    Prefetch(node->data() + node->size());
  }
}

template <typename Family>
void Fib<Family>::SetShort(Version& version, const Prefix<Family>& prefix, GroupId group) {
  const uint32_t index = fib::IndexOf(LoadBig<uint32_t>(&prefix.address));
  const uint32_t tree_node = (kIndexWords | index) >> (fib::kIndexBits - prefix.length);
  if (std::exchange(version.short_routes[tree_node], group) == group) return;
  for (uint32_t above = tree_node; group == kNoRoute && above != 0; above /= 2) {
    group = version.short_routes[above];
  }
  Cover(version, tree_node, group);
}

// Gives `group` to every word below the node that no longer short route covers.
template <typename Family>
void Fib<Family>::Cover(Version& version, uint32_t tree_node, GroupId group) {
  if (tree_node < kIndexWords) {
    for (const uint32_t child : {2 * tree_node, 2 * tree_node + 1}) {
      if (version.short_routes[child] == kNoRoute) Cover(version, child, group);
    }
    return;
  }
  const uint32_t index = tree_node - kIndexWords;
  if (std::exchange(version.covers[index], group) != group) TouchRoot(version, index);
}

// Sets an entry to `value`, or with a `delta` changes it by that much. Zero removes it.
template <typename Family>
void Fib<Family>::Edit(Version& version, const Address<Family>& address, int level, int rank,
                       uint8_t leaf, uint32_t value, int delta) {
  const int side = version.side;
  const bool drafting = draft_ != nullptr;
  uint32_t old = 0;
  bool alone = false;  // Whether the node has no other entry on this side.
  const auto change = [&](typename ShadowTrie::Node& node) {
    const uint16_t order = rank << 8 | leaf;
    auto entry = ShadowTrie::PlaceOf(node, order);
    if (entry == node.end() || entry->order != order) entry = node.insert(entry, {order, {}});
    old = std::exchange(entry->values[side], 0);
    alone = level != fib::kRootLevel && std::ranges::none_of(node, [&](const ShadowEntry& other) {
              return other.values[side];
            });
    if (delta != 0) value = old + delta;
    entry->values[side] = value;
    if (!drafting) entry->values[1 - side] = value;
    if (value == 0 && entry->values[1 - side] == 0) node.erase(entry);
  };
  const uint32_t index = fib::IndexOf(LoadBig<uint32_t>(&address));
  const StemId id = level == fib::kRootLevel ? StemId{} : ShadowTrie::IdOf(address, level);
  if (level == fib::kRootLevel) {
    shadow_.ChangeRoot(index, drafting, change);
  } else {
    shadow_.ChangeStem(id, drafting, change);
  }
  const int gained = (value != 0) - (old != 0);
  if (delta != 0 ? gained == 0 : value == old) return;

  if (level == fib::kRootLevel) {
    version.root_entries += gained;
    const bool in_place = !version.defers_roots && rank < ShadowEntry::kAnnouncement &&
                          value != kNoRoute &&
                          ImageOf(version).IsOneRun(index, leaf, fib::kRootLeaves >> rank) &&
                          !shadow_.HasMoreSpecific(index, rank, leaf);
    if (in_place) {
      ImageOf(version).SetRootLeaf(index, leaf, value);
    } else {
      TouchRoot(version, index);
    }
    return;
  }
  if (!version.built) version.dirty_stems.insert(version.dirty_stems.end(), id);
  // A node is announced before it is rebuilt, since that is what makes room for a child.
  if (alone && gained != 0) {
    if (level >= fib::kFirstHashedLevel<Family>) version.hashed_stems += gained;
    Announce(version, address, level, gained);
  }
  if (version.built) RebuildStem(version, id);
}

template <typename Family>
void Fib<Family>::Announce(Version& version, const Address<Family>& address, int level, int delta) {
  const int announcer = fib::AnnouncerOf(level);
  const uint8_t leaf = announcer == fib::kRootLevel ? address.bytes[2] % fib::kRootLeaves
                                                    : address.bytes[fib::StemBits(announcer) / 8];
  Edit(version, address, announcer, ShadowEntry::kAnnouncement + level, leaf, 0, delta);
}

template <typename Family>
void Fib<Family>::TouchRoot(Version& version, uint32_t index) {
  // One that waits may need many new children, for which only Build makes room.
  if (!version.built && version.root_is_dirty[index]) return;
  if (!version.defers_roots) {
    RebuildRoot(version, index);
  } else {
    version.root_is_dirty[index] = true;
    version.dirty_roots.push_back(index);
  }
}

template <typename Family>
void Fib<Family>::RebuildRoot(const Version& version, uint32_t index) {
  std::array<Leaf, fib::kRootLeaves> leaves;
  leaves.fill(version.covers[index]);
  if (ExpandPrefixes<Family>(shadow_.FindRoot(index), version.side, leaves)) {
    ImageOf(version).SetRoot(index, leaves);
  } else {
    ImageOf(version).SetRoot(index, version.covers[index]);
  }
}

template <typename Family>
void Fib<Family>::RebuildStem(const Version& version, const StemId& id) {
  const Address<Family> address = ShadowTrie::AddressOf(id);
  const int level = address.bytes.back();
  std::array<Leaf, fib::kNodeLeaves> leaves{};
  if (ExpandPrefixes<Family>(shadow_.FindStem(id), version.side, leaves)) {
    ImageOf(version).SetNode(address, level, leaves);
  } else {
    ImageOf(version).EraseNode(address, level);
  }
}

template <typename Family>
Task<> Fib<Family>::Begin(Pacer& pacer) {
  auto image = std::make_unique<Image>(reclaimer_, *image_, SpareRoom(live_));
  co_await image->Touch(pacer);
  image->CopyFrom(*image_);
  draft_ = std::make_unique<Version>(Version{.side = 1 - live_.side,
                                             .short_routes = PageArray<GroupId>(live_.short_routes),
                                             .covers = PageArray<GroupId>(live_.covers),
                                             .root_entries = live_.root_entries,
                                             .hashed_stems = live_.hashed_stems,
                                             .image = std::move(image),
                                             .built = false,
                                             .root_is_dirty = std::vector<bool>(kIndexWords)});
}

template <typename Family>
Task<> Fib<Family>::RebuildDirty(Pacer& pacer) {
  Version& draft = *draft_;
  Image& image = *draft.image;
  auto& stems = image.stems();
  // After any pause it looks again at what is to be rebuilt.
  while (!draft.dirty_roots.empty() || !draft.dirty_stems.empty()) {
    if (!stems.Fits(stems.Read().size())) {
      co_await stems.Reserve(stems.Read().size(), pacer);
    } else if (!image.HasRoom(Image::kMostForOneSet)) {
      co_await image.Enlarge(SpareRoom(draft), pacer);
    } else if (!draft.dirty_roots.empty()) {
      RebuildRoot(draft, draft.dirty_roots.front());
      draft.root_is_dirty[draft.dirty_roots.front()] = false;
      draft.dirty_roots.pop_front();
    } else {
      RebuildStem(draft, *draft.dirty_stems.begin());
      draft.dirty_stems.erase(draft.dirty_stems.begin());
    }
    co_await pacer.Step();
  }
}

// The stems' table is resized only here, in slices: before the rebuilding if it grows, and after it
// if it shrinks.
template <typename Family>
Task<> Fib<Family>::Build(Pacer& pacer) {
  Version& draft = *draft_;
  auto& stems = draft.image->stems();
  co_await stems.Reserve(std::max(draft.hashed_stems, stems.Read().size()) + kHashedStemsPerSet,
                         pacer);
  co_await RebuildDirty(pacer);
  co_await stems.Reserve(draft.hashed_stems + kHashedStemsPerSet, pacer);
  if (!draft.image->HasRoom(RoomFor(draft, {})))
    co_await draft.image->Enlarge(SpareRoom(draft), pacer);
  co_await RebuildDirty(pacer);
  stems.Release();
  draft.built = true;
  draft.defers_roots = false;
}

template <typename Family>
void Fib<Family>::Commit() {
  Publish(std::move(draft_->image));
  live_ = std::move(*draft_);
  draft_.reset();
}

template <typename Family>
void Fib<Family>::Publish(std::unique_ptr<Image> image) {
  image->Publish();
  image_.Replace(std::move(image));
}

template class Fib<Ipv4>;
template class Fib<Ipv6>;

}  // namespace roost
