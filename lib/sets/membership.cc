#include "lib/sets/membership.h"

#include <algorithm>
#include <bit>
#include <new>

#include "lib/base/vectors_avx2.h"

namespace roost {

template <typename Family>
Membership<Family>::Membership(Isa isa, size_t room)
    : units_(std::min(Pages::MappedSize((room + kOverread) * sizeof(Number)) / sizeof(Number),
                      size_t{1} << (32 - kOffsetAt))),
      isa_(isa) {}

template <typename Family>
bool Membership<Family>::IsIn(Slot slot, Number address) const {
  const Number* const edges = EdgesOf(slot);
  uint32_t crossed = slot;
  for (uint32_t i = 0; i < CountOf(slot); ++i) crossed += address > edges[i] ? 1 : 0;
  return (crossed & 1) != 0;
}

template <typename Family>
bool Membership<Family>::Contains(Number address) const {
  Slot slot = Load(root_);
  while (IsInner(slot)) slot = Load(NodeAt(slot).slots()[NodeAt(slot).PlaceOf(address)]);
  return IsIn(slot, address);
}

template <typename Family>
void Membership<Family>::Start(Search& search) const {
  search.table = this;
  const Slot root = Load(root_);
  const size_t count = search.count;
  search.walked = FirstBits(count);
  search.open = IsInner(root) ? search.walked : 0;
  search.members = 0;
  if (!IsInner(root)) {
    std::ranges::fill(search.slots, root);
    return;
  }
  if (has_summary()) {
    search.next = Search::kSummary;
    const uint8_t* const summary = summary_.data();
#pragma GCC unroll 4
    for (size_t i = 0; i < count; ++i)
      Prefetch(summary + static_cast<uint32_t>(search.addresses[i] >> kBlockBits) / kBlocksInByte);
    return;
  }
  search.next = Search::kSlots;
  const Node node = {NodeAt(root).first, NodeAt(root).last, NodeAt(root).shift};
  const uint32_t first = FirstPlaceOf(root);
  const Slot* const all = words();
  std::fill(search.addresses + count, search.addresses + kBurst, 0);
  WithBits(isa_, [&search, node, first, all, count] {
    for (size_t i = 0; i < kBurst; ++i)
      search.places[i] = first + node.PlaceOf(search.addresses[i]);
    for (size_t i = 0; i < count; ++i) Prefetch(all + search.places[i]);
  });
}

template <typename Family>
void Membership<Family>::ReadSummary(Search& search) const {
  const uint8_t* const summary = summary_.data();
  uint64_t shares = 0;
  const size_t count = search.count;
#pragma GCC unroll 4
  for (size_t left = count; left != 0; --left) {
    const size_t i = left - 1;
    const auto block = static_cast<uint32_t>(search.addresses[i] >> kBlockBits);
    // Pairs with SetShares.
    const uint32_t byte = __atomic_load_n(summary + block / kBlocksInByte, __ATOMIC_ACQUIRE);
    shares = 4 * shares + (byte >> block % kBlocksInByte * 2 & 3);
  }
  search.members = EvenBits(shares);
  search.open = search.walked = EvenBits(shares >> 1);
  const Slot root = Load(root_);
  for (const size_t i : Bits(search.open)) search.slots[i] = root;
}

template <typename Family>
void Membership<Family>::Read(Search& search) const {
  const Number* const units = units_.data();
  const Slot* const all = words();
  const uint32_t open = search.open;
  uint32_t inner = 0;
  for (const size_t i : Bits(open)) {
    const Slot slot = search.slots[i] = Load(all[search.places[i]]);
    if (IsInner(slot)) [[unlikely]]
      inner |= 1U << i;
  }
  for (const size_t i : Bits(open)) {
    const Number* const edges = units + (search.slots[i] >> kOffsetAt);
    Prefetch(edges);
    Prefetch(edges + (Family::kIsV6 ? kMostEdges / 2 : 7 + (CountOf(search.slots[i]) & 8)));
  }
  search.open = inner;
}

template <typename Family>
void Membership<Family>::Descend(Search& search) const {
  for (const size_t i : Bits(search.open)) {
    const Slot slot = search.slots[i];
    search.places[i] = FirstPlaceOf(slot) + NodeAt(slot).PlaceOf(search.addresses[i]);
    Prefetch(words() + search.places[i]);
  }
}

template <typename Family>
void Membership<Family>::Step(Search& search) const {
  WithBits(isa_, [&] {
    if (search.next == Search::kSummary) ReadSummary(search);
    search.next == Search::kSlots ? Read(search) : Descend(search);
  });
  search.next = search.next == Search::kSlots ? Search::kNodes : Search::kSlots;
}

template <typename Family>
void Membership<Family>::Advance(Search& search) {
  if (search.open != 0) search.table->Step(search);
}

// The twin of IsIn, for IPv4. It reads past a slot's edges, and ignores what it finds.
template <typename Family>
[[ROOST_AVX2]] uint32_t Membership<Family>::ScanAvx2(const Search& search) const
  requires(!Family::kIsV6)
{
  uint32_t members = search.members;
  const Number* const units = units_.data();
  for (const size_t i : Bits(search.walked)) {
    const Slot slot = search.slots[i];
    const Number* const edges = units + (slot >> kOffsetAt);
    const avx2::Eight address = avx2::Eight{} + search.addresses[i];
    const uint32_t ahead = avx2::Signs(address <= avx2::Load(edges)) |
                           avx2::Signs(address <= avx2::Load(edges + (CountOf(slot) & 8))) << 8;
    members |= ((std::countr_zero(ahead | 1U << CountOf(slot)) ^ slot) & 1) << i;
  }
  return members;
}

template <typename Family>
uint32_t Membership<Family>::Finish(Search& search) {
  const Membership& table = *search.table;
  while (search.open != 0) table.Step(search);
  if constexpr (!Family::kIsV6) {
    if (table.isa_ != Isa::kPortable) return table.ScanAvx2(search);
  }
  uint32_t members = search.members;
  for (const size_t i : Bits(search.walked))
    members |= static_cast<uint32_t>(table.IsIn(search.slots[i], search.addresses[i])) << i;
  return members;
}

template <typename Family>
std::optional<uint32_t> Membership<Family>::Allocate(size_t units, uint32_t count, bool inside) {
  if (used_ + units + kOverread > units_.size()) return std::nullopt;
  const size_t offset = units == 0 ? 0 : std::exchange(used_, used_ + units);
  return offset << kOffsetAt | count << 1 | (inside ? 1 : 0);
}

template <typename Family>
std::optional<uint32_t> Membership<Family>::AppendLeaf(std::span<const Number> edges, bool inside) {
  const std::optional<Slot> slot = Allocate(edges.size(), edges.size(), inside);
  if (slot) std::ranges::copy(edges, EdgesOf(*slot));
  return slot;
}

template <typename Family>
Task<std::optional<uint32_t>> Membership<Family>::Append(std::span<const Number> edges, bool inside,
                                                         Pacer& pacer) {
  if (edges.size() <= kMostEdges) co_return AppendLeaf(edges, inside);
  const size_t most_slots = std::max<size_t>(4, edges.size() / 2);
  uint32_t shift = 0;
  while ((edges.back() >> shift) - (edges.front() >> shift) >= most_slots) ++shift;
  const auto last = static_cast<uint32_t>((edges.back() >> shift) - (edges.front() >> shift));
  const size_t bytes = sizeof(Node) + (last + 1) * sizeof(Slot);
  const std::optional<Slot> own = Allocate((bytes - 1) / sizeof(Number) + 1, kInner, false);
  if (!own) co_return std::nullopt;
  Node& node = *new (EdgesOf(*own)) Node{edges.front() >> shift, last, shift,
                                         static_cast<int32_t>(edges.size() / 4)};
  for (uint32_t place = 0; place <= last; ++place) {
    size_t count = 0;
    while (count < edges.size() && node.PlaceOf(edges[count]) == place) ++count;
    std::optional<Slot> slot;
    if (count <= kMostEdges) {
      slot = AppendLeaf(edges.first(count), inside);
    } else {
      slot = co_await Append(edges.first(count), inside, pacer);
    }
    if (!slot) co_return std::nullopt;
    node.slots()[place] = *slot;
    inside ^= count % 2 == 1;
    edges = edges.subspan(count);
    co_await pacer.Step();
  }
  co_return own;
}

template <typename Family>
void Membership<Family>::SetShares(uint32_t first_block, uint32_t end_block, Share share) {
  while (first_block < end_block) {
    const uint32_t place = first_block % kBlocksInByte;
    const uint32_t count = std::min(kBlocksInByte - place, end_block - first_block);
    const uint32_t mask = FirstBits(size_t{2} * count) << 2 * place;
    uint8_t& byte = summary_[first_block / kBlocksInByte];
    __atomic_store_n(&byte, (byte & ~mask) | (share * 0x55 & mask), __ATOMIC_RELEASE);
    first_block += count;
  }
}

// Each /24 is written once, so none has a wrong share in between.
template <typename Family>
void Membership<Family>::Resummarise(Number first, Number last, std::span<const Number> edges,
                                     bool inside) {
  uint32_t next = first >> kBlockBits;
  for (const Number edge : edges) {
    const uint32_t block = edge >> kBlockBits;
    const Share share = inside ? kIn : kOut;
    inside = !inside;
    if (block < next) continue;
    SetShares(next, block, share);
    next = block + 1;
    SetShares(block, next, (edge & kWithinBlock) == kWithinBlock ? share : kMixed);
  }
  SetShares(next, (last >> kBlockBits) + 1, inside ? kIn : kOut);
}

template <typename Family>
Task<> Membership<Family>::Summarise(std::span<const Number> edges, bool inside, Pacer& pacer) {
  constexpr size_t kFewestEdges = 100'000;  // Fewer stay in the cache.
  constexpr uint64_t kAddresses = uint64_t{1} << 32;
  constexpr uint64_t kPart = 1 << 18;
  if (Family::kIsV6 || edges.size() < kFewestEdges) co_return;
  summary_ = PageArray<uint8_t>((kAddresses >> kBlockBits) / kBlocksInByte);
  for (uint64_t first = 0; first < kAddresses; first += kPart) {
    const size_t count = std::ranges::upper_bound(edges, first + kPart - 1) - edges.begin();
    Resummarise(first, first + kPart - 1, edges.first(count), inside);
    inside ^= count % 2 == 1;
    edges = edges.subspan(count);
    co_await pacer.Step(16 + count / 16);
  }
}

template class Membership<Ipv4>;
template class Membership<Ipv6>;

}  // namespace roost
