// Buckets and a stash as plain lists: what most schemes need besides their rule for inserts.
#pragma once

#include <absl/container/inlined_vector.h>

#include <algorithm>

#include "lib/base/random.h"
#include "lib/placement/scheme.h"

namespace roost::placement {

constexpr int LinesFor(size_t entries) { return std::max(1, static_cast<int>((entries + 2) / 3)); }

class Bins : public Scheme {
 public:
  // If `parted`, each choice has its own part of the buckets.
  explicit Bins(const Parameters& parameters, bool parted = false)
      : parameters_(parameters),
        bins_(parameters.buckets),
        random_(parameters.seed),
        parted_(parted) {}

  void Erase(const Item& item) override {
    for (int i = 0; i < parameters_.choices; ++i) {
      Bin& bin = bins_[Choice(item, i)];
      bin.erase(std::remove(bin.begin(), bin.end(), item), bin.end());
    }
    std::erase(stash_, item);
  }

  int Probes(const Item& item) const override {
    for (int i = 0; i < parameters_.choices; ++i) {
      if (std::ranges::count(bins_[Choice(item, i)], item) != 0) return i + 1;
    }
    return std::ranges::count(stash_, item) != 0 ? parameters_.choices + 1 : 0;
  }

  int Lines(const Item& item) const override {
    int lines = 0;
    for (int i = 0, probes = Probes(item); i < probes; ++i) {
      lines += LinesFor(i < parameters_.choices ? bins_[Choice(item, i)].size() : stash_.size());
    }
    return lines;
  }

  std::vector<double> Loads() const override {
    std::vector<double> loads(bins_.size());
    std::ranges::transform(bins_, loads.begin(), &Bin::size);
    return loads;
  }

  size_t stashed() const override { return stash_.size(); }

 protected:
  using Bin = absl::InlinedVector<Item, 1>;

  uint32_t Choice(const Item& item, int i) const {
    const uint32_t part = parted_ ? parameters_.buckets / parameters_.choices : 0;
    return parted_ ? i * part + Reduce(item.hashes[i], part)
                   : Reduce(item.hashes[i], parameters_.buckets);
  }

  // Of an item with two choices that lies in `bin`.
  uint32_t Other(const Item& item, uint32_t bin) const {
    return Choice(item, Choice(item, 0) == bin ? 1 : 0);
  }

  // The first of the emptiest among the item's first `choices`.
  uint32_t Emptiest(const Item& item, int choices) const {
    uint32_t best = Choice(item, 0);
    for (int i = 1; i < choices; ++i) {
      if (bins_[Choice(item, i)].size() < bins_[best].size()) best = Choice(item, i);
    }
    return best;
  }

  // A bucket that a breadth-first search has reached, by moving the parent's entry at `slot`.
  struct Reached {
    uint32_t bin;
    int parent = -1;
    size_t slot = 0;
    int depth = 0;
  };

  // Makes the moves that end at reached[last], and puts the item where they began.
  int Shift(const std::vector<Reached>& reached, size_t last, const Item& item) {
    Item* hole = &bins_[reached[last].bin].emplace_back();
    for (Reached at = reached[last]; at.parent >= 0; at = reached[at.parent]) {
      Item* const source = &bins_[reached[at.parent].bin][at.slot];
      *std::exchange(hole, source) = *source;
    }
    *hole = item;
    return reached[last].depth;
  }

  Parameters parameters_;
  std::vector<Bin> bins_;
  std::vector<Item> stash_;
  Random random_;

 private:
  bool parted_;
};

}  // namespace roost::placement
