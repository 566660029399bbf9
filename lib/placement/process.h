// An allocation process whose keys do not lie at their plain choices, and never move. It notes
// where each went.
#pragma once

#include "lib/placement/bins.h"

namespace roost::placement {

class Process : public Bins {
 public:
  using Bins::Bins;

  std::optional<int> Insert(const Item& item) final {
    if (item.id >= places_.size()) places_.resize(item.id + 1);
    places_[item.id] = Choose(item);
    bins_[places_[item.id].bin].push_back(item);
    ++size_;
    return 0;
  }

  void Erase(const Item& item) final {
    Bin& bin = bins_[std::exchange(places_[item.id], {}).bin];
    bin.erase(std::ranges::find(bin, item));
    --size_;
  }

  int Probes(const Item& item) const final {
    return item.id < places_.size() ? places_[item.id].probes : 0;
  }

  // Takes the buckets on the way to be as full as the last.
  int Lines(const Item& item) const final {
    const int probes = Probes(item);
    return probes == 0 ? 0 : probes * LinesFor(bins_[places_[item.id].bin].size());
  }

 protected:
  struct Place {
    uint32_t bin = 0;
    int probes = 0;  // Its place among the buckets that were tried, from 1.
  };

  virtual Place Choose(const Item& item) = 0;

  // The first of the lightest among candidate(0) to candidate(count - 1).
  static Place Lightest(int count, const auto& candidate, const auto& load) {
    Place best = {candidate(0), 1};
    for (int i = 1; i < count; ++i) {
      if (load(candidate(i)) < load(best.bin)) best = {candidate(i), i + 1};
    }
    return best;
  }

  Place Lightest(int count, const auto& candidate) const {
    return Lightest(count, candidate, [&](uint32_t bin) { return bins_[bin].size(); });
  }

  uint32_t Wrap(uint64_t bin) const { return bin % parameters_.buckets; }
  size_t size() const { return size_; }

 private:
  std::vector<Place> places_;  // By id.
  size_t size_ = 0;
};

}  // namespace roost::placement
