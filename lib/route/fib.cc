#include "lib/route/fib.h"

#include <algorithm>
#include <array>

namespace roost {
namespace {

constexpr uint32_t kIndexWords = 1U << fib::kIndexBits;

template <typename Family, typename Leaf, size_t Count, typename Strokes>
void Paint(const Strokes& strokes, int announcement, std::array<Leaf, Count>& leaves) {
  for (const auto& stroke : strokes) {
    const int rank = stroke.order >> 8;
    Leaf* const first = &leaves[stroke.order & 0xff];
    if (rank < announcement) {
      std::fill_n(first, Count >> rank, stroke.value);
    } else {
      const int level = rank - announcement;
      *first |= level < fib::kFirstHashedLevel<Family> ? fib::kChild : 1U << (kGroupBits + level);
    }
  }
}

}  // namespace

template <typename Family>
Fib<Family>::Fib(Reclaimer& reclaimer, Isa isa)
    : image_(reclaimer, std::make_unique<Image>(reclaimer, isa)),
      reclaimer_(reclaimer),
      short_routes_(2UL * kIndexWords),
      covers_(kIndexWords),
      root_is_dirty_(kIndexWords) {}

template <typename Family>
typename Fib<Family>::StemId Fib<Family>::IdOf(const Address<Family>& address, int level) {
  return Prefix<Family>::Of(address, fib::StemBits(level)).address.number() | level;
}

template <typename Family>
void Fib<Family>::Set(const Prefix<Family>& prefix, GroupId group) {
  if (prefix.length <= fib::kIndexBits) {
    SetShort(prefix, group);
  } else if (prefix.length <= fib::kRootBits) {
    Edit(prefix.address, fib::kRootLevel, prefix.length - fib::kIndexBits,
         prefix.address.bytes[2] % fib::kRootLeaves, group, 0);
  } else {
    const int level = fib::LevelOf(prefix.length);
    Edit(prefix.address, level, prefix.length - fib::StemBits(level),
         prefix.address.bytes[fib::StemBits(level) / 8], group, 0);
  }
}

template <typename Family>
void Fib<Family>::Prepare(const Prefix<Family>& prefix) const {
  const uint32_t index = fib::IndexOf(LoadBig<uint32_t>(&prefix.address));
  if (prefix.length > fib::kRootBits) {
    stems_.prefetch(IdOf(prefix.address, fib::LevelOf(prefix.length)));
    return;
  }
  image_->Prepare(index);
  Prefetch(&covers_[index]);
  // The processor goes on with the caller's work while these loads wait.
  if (const auto found = roots_.find(index); found != roots_.end()) {
    Prefetch(found->second.strokes.data());
    Prefetch(found->second.strokes.data() + found->second.strokes.size());
  }
}

template <typename Family>
void Fib<Family>::SetShort(const Prefix<Family>& prefix, GroupId group) {
  const uint32_t index = fib::IndexOf(LoadBig<uint32_t>(&prefix.address));
  const uint32_t tree_node = (kIndexWords | index) >> (fib::kIndexBits - prefix.length);
  if (std::exchange(short_routes_[tree_node], group) == group) return;
  for (uint32_t above = tree_node; group == kNoRoute && above != 0; above /= 2) {
    group = short_routes_[above];
  }
  Cover(tree_node, group);
}

// Gives `group` to every word below the node that no longer short route covers.
template <typename Family>
void Fib<Family>::Cover(uint32_t tree_node, GroupId group) {
  if (tree_node < kIndexWords) {
    for (const uint32_t child : {2 * tree_node, 2 * tree_node + 1}) {
      if (short_routes_[child] == kNoRoute) Cover(child, group);
    }
    return;
  }
  const uint32_t index = tree_node - kIndexWords;
  if (std::exchange(covers_[index], group) == group) return;
  const auto found = roots_.find(index);
  TouchRoot(index, found == roots_.end() ? nullptr : &found->second);
}

// Sets a stroke to `value`, or with a `delta` changes it by that much. Zero removes it.
template <typename Family>
void Fib<Family>::Edit(const Address<Family>& address, int level, int rank, uint8_t leaf,
                       uint32_t value, int delta) {
  const bool is_root = level == fib::kRootLevel;
  const uint32_t index = fib::IndexOf(LoadBig<uint32_t>(&address));
  const StemId id = is_root ? StemId{} : IdOf(address, level);
  Node& node = is_root ? roots_[index] : stems_[id];
  auto& strokes = node.strokes;
  const bool was_empty = strokes.empty();

  const uint16_t order = rank << 8 | leaf;
  auto stroke = std::ranges::lower_bound(strokes, order, {}, &Stroke::order);
  if (stroke == strokes.end() || stroke->order != order)
    stroke = strokes.insert(stroke, {order, 0});
  stroke->value = delta == 0 ? value : stroke->value + delta;
  const bool counted_only = delta != 0 && stroke->value > (delta > 0 ? 1 : 0);
  if (stroke->value == 0) strokes.erase(stroke);
  if (counted_only) return;

  if (is_root) {
    // Nothing is painted over a route of one leaf.
    const bool on_top = !aside_ && rank == fib::kRootBits - fib::kIndexBits && value != kNoRoute;
    if (!on_top || !image_->SetLoneRootLeaf(index, leaf, value)) TouchRoot(index, &node);
    return;
  }
  const bool is_empty = strokes.empty();
  if (aside_) dirty_stems_.insert(dirty_stems_.end(), id);
  // A node is announced before it is drawn, since that is what makes room for a child.
  if (was_empty != is_empty) Announce(address, level, is_empty ? -1 : 1);
  if (!aside_) DrawStem(id);
}

template <typename Family>
void Fib<Family>::Announce(const Address<Family>& address, int level, int delta) {
  const int announcer = fib::AnnouncerOf(level);
  const uint8_t leaf = announcer == fib::kRootLevel ? address.bytes[2] % fib::kRootLeaves
                                                    : address.bytes[fib::StemBits(announcer) / 8];
  Edit(address, announcer, kAnnouncement + level, leaf, 0, delta);
}

template <typename Family>
void Fib<Family>::TouchRoot(uint32_t index, Node* node) {
  if (!aside_) {
    DrawRoot(index, node);
  } else if (!root_is_dirty_[index]) {
    root_is_dirty_[index] = true;
    dirty_roots_.push_back(index);
  }
}

template <typename Family>
void Fib<Family>::DrawRoot(uint32_t index, Node* node) {
  if (node == nullptr || node->strokes.empty()) {
    ImageWithRoom().SetRoot(index, covers_[index]);
    if (node != nullptr) roots_.erase(index);
    return;
  }
  std::array<Leaf, fib::kRootLeaves> leaves;
  leaves.fill(covers_[index]);
  Paint<Family>(node->strokes, kAnnouncement, leaves);
  ImageWithRoom().SetRoot(index, leaves);
}

template <typename Family>
void Fib<Family>::DrawStem(const StemId& id) {
  const auto address = Address<Family>::FromNumber(static_cast<typename Family::Number>(id));
  const int level = address.bytes.back();
  const auto found = stems_.find(id);
  Node& node = found->second;
  if (node.strokes.empty()) {
    ImageWithRoom().EraseNode(address, level);
    stems_.erase(found);
    return;
  }
  std::array<Leaf, fib::kNodeLeaves> leaves{};
  Paint<Family>(node.strokes, kAnnouncement, leaves);
  ImageWithRoom().SetNode(address, level, leaves);
}

template <typename Family>
typename Fib<Family>::Image& Fib<Family>::ImageWithRoom() {
  if (aside_) {
    if (!aside_->has_room()) aside_ = std::make_unique<Image>(reclaimer_, *aside_);
    return *aside_;
  }
  if (!image_->has_room()) Publish(std::make_unique<Image>(reclaimer_, *image_));
  return *image_;
}

template <typename Family>
void Fib<Family>::Begin() {
  aside_ = std::make_unique<Image>(reclaimer_, *image_);
}

template <typename Family>
bool Fib<Family>::Build() {
  constexpr int kSlice = 256;
  for (int i = 0; i < kSlice; ++i) {
    if (!dirty_roots_.empty()) {
      const uint32_t index = dirty_roots_.front();
      dirty_roots_.pop_front();
      root_is_dirty_[index] = false;
      const auto found = roots_.find(index);
      DrawRoot(index, found == roots_.end() ? nullptr : &found->second);
    } else if (!dirty_stems_.empty()) {
      DrawStem(*dirty_stems_.begin());
      dirty_stems_.erase(dirty_stems_.begin());
    } else {
      return false;
    }
  }
  return true;
}

template <typename Family>
void Fib<Family>::Commit() {
  while (Build()) {
  }
  Publish(std::move(aside_));
}

template <typename Family>
void Fib<Family>::Publish(std::unique_ptr<Image> image) {
  image->Publish();
  image_.Replace(std::move(image));
}

template class Fib<Ipv4>;
template class Fib<Ipv6>;

}  // namespace roost
