#include "lib/placement/dancing_walk.h"

#include <bit>
#include <climits>
#include <cmath>
#include <numeric>

namespace roost::placement {

// The paper leaves its constants open. With c = 2 a walk has log^2 n volunteers to choose from.
int DancingWalk::WalkLength(uint32_t vertices, int primaries) {
  return static_cast<int>(
      std::ceil(2 * std::log(std::log2(std::max(vertices, 4U))) / std::log(primaries)));
}

DancingWalk::DancingWalk(const Parameters& parameters, Variant variant)
    : Bins(parameters),
      variant_(variant),
      primaries_(parameters.slots - (variant == Variant::kGreedy ? 0 : 1)),
      length_(variant == Variant::kGreedy ? INT_MAX
                                          : WalkLength(parameters.buckets, parameters.slots - 1)),
      has_secondary_(parameters.buckets),
      parents_(parameters.buckets),
      measures_(parameters.buckets, 1) {
  std::iota(parents_.begin(), parents_.end(), 0);
}

uint32_t DancingWalk::Root(uint32_t vertex) {
  while (parents_[vertex] != vertex) vertex = parents_[vertex] = parents_[parents_[vertex]];
  return vertex;
}

std::optional<int> DancingWalk::Walk(uint32_t start, const Item& item) {
  std::vector<Reached> path = {{start}};
  for (Reached at = path[0]; at.depth < length_ && PrimariesOf(at.bin) == primaries_;
       path.push_back(at)) {
    const size_t slot = bins_[at.bin].size() - 1 - random_.Below(primaries_);
    at = {Other(bins_[at.bin][slot], at.bin), at.depth, slot, at.depth + 1};
  }
  const uint32_t end = path.back().bin;
  const bool volunteers = PrimariesOf(end) == primaries_;
  if (volunteers && has_secondary_[end]) return std::nullopt;
  const int flips = Shift(path, path.size() - 1, item);
  if (volunteers) {
    has_secondary_[end] = true;
    std::swap(bins_[end].front(), bins_[end].back());
  }
  return flips;
}

std::optional<int> DancingWalk::Insert(const Item& item) {
  if (ClosesCycle(item)) return std::nullopt;
  const int lesser_end =
      measures_[Root(Choice(item, 0))] <= measures_[Root(Choice(item, 1))] ? 0 : 1;
  std::optional<int> flips;
  for (uint32_t attempt = 0; !flips && attempt < 4 * std::bit_width(parameters_.buckets);
       ++attempt) {
    flips = Walk(Choice(item, lesser_end), item);
  }
  if (!flips) return std::nullopt;

  const uint32_t lesser = Root(Choice(item, lesser_end));
  const uint32_t greater = Root(Choice(item, 1 - lesser_end));
  parents_[lesser] = greater;
  if (variant_ != Variant::kByRank) {
    measures_[greater] += measures_[lesser];
  } else if (measures_[greater] == measures_[lesser]) {
    ++measures_[greater];
  }
  return flips;
}

void DancingWalk::Erase(const Item& item) {
  for (const uint32_t vertex : {Choice(item, 0), Choice(item, 1)}) {
    if (has_secondary_[vertex] && bins_[vertex][0] == item) has_secondary_[vertex] = false;
  }
  Bins::Erase(item);
}

std::unique_ptr<Scheme> MakeDancingWalk(const Parameters& parameters) {
  return parameters.slots < 3
             ? nullptr
             : std::make_unique<DancingWalk>(parameters, DancingWalk::Variant::kBySize);
}

std::unique_ptr<Scheme> MakeRankedDancingWalk(const Parameters& parameters) {
  return parameters.slots < 3
             ? nullptr
             : std::make_unique<DancingWalk>(parameters, DancingWalk::Variant::kByRank);
}

std::unique_ptr<Scheme> MakeGreedyWalk(const Parameters& parameters) {
  return std::make_unique<DancingWalk>(parameters, DancingWalk::Variant::kGreedy);
}

}  // namespace roost::placement
