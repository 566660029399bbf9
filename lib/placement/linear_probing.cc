// Linear probing: a key takes the next free slot from its own. A delete moves later keys back, and
// so leaves no tombstone.
#include "lib/placement/bins.h"

namespace roost::placement {
namespace {

class LinearProbing : public Bins {
 public:
  using Bins::Bins;

  std::optional<int> Insert(const Item& item) override {
    // One slot stays free, to end a search.
    if (size_ + 1 == bins_.size()) return std::nullopt;
    bins_[Seek(item)].push_back(item);
    ++size_;
    return 0;
  }

  void Erase(const Item& item) override {
    size_t hole = Seek(item);
    bins_[hole].clear();
    --size_;
    for (size_t at = Next(hole); !bins_[at].empty(); at = Next(at)) {
      if (Distance(Choice(bins_[at][0], 0), at) >= Distance(hole, at))
        bins_[std::exchange(hole, at)].swap(bins_[at]);
    }
  }

  int Probes(const Item& item) const override {
    const size_t at = Seek(item);
    return bins_[at].empty() ? 0 : static_cast<int>(Distance(Choice(item, 0), at)) + 1;
  }

  int Lines(const Item& item) const override {
    return LinesFor(Choice(item, 0) % 3 + Probes(item));
  }

 private:
  size_t Next(size_t at) const { return at + 1 == bins_.size() ? 0 : at + 1; }
  size_t Distance(size_t from, size_t to) const {
    return (to + bins_.size() - from) % bins_.size();
  }

  // Where the item is, or would go.
  size_t Seek(const Item& item) const {
    size_t at = Choice(item, 0);
    while (!bins_[at].empty() && bins_[at][0] != item) at = Next(at);
    return at;
  }

  size_t size_ = 0;
};

}  // namespace

std::unique_ptr<Scheme> MakeLinearProbing(const Parameters& parameters) {
  return std::make_unique<LinearProbing>(parameters);
}

}  // namespace roost::placement
