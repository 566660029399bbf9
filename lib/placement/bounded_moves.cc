// Panigrahy's trade of moves against load: buckets are unbounded, and the emptiest of those within
// h moves bears the new key.
#include "lib/placement/bins.h"

namespace roost::placement {
namespace {

class BoundedMoves : public Bins {
 public:
  explicit BoundedMoves(const Parameters& parameters)
      : Bins(parameters), seen_(parameters.buckets) {}

  std::optional<int> Insert(const Item& item) override {
    std::vector<Reached> reached = {{Choice(item, 0)}, {Choice(item, 1)}};
    seen_[reached[0].bin] = seen_[reached[1].bin] = ++search_;
    size_t best = 0;
    for (size_t i = 0; i < reached.size() && !bins_[reached[best].bin].empty(); ++i) {
      const Reached at = reached[i];
      if (bins_[at.bin].size() < bins_[reached[best].bin].size()) best = i;
      for (size_t slot = 0; at.depth < parameters_.max_moves && slot < bins_[at.bin].size();
           ++slot) {
        const uint32_t other = Other(bins_[at.bin][slot], at.bin);
        if (std::exchange(seen_[other], search_) != search_)
          reached.push_back({other, static_cast<int>(i), slot, at.depth + 1});
      }
    }
    return Shift(reached, best, item);
  }

 private:
  std::vector<uint32_t> seen_;
  uint32_t search_ = 0;
};

}  // namespace

std::unique_ptr<Scheme> MakeBoundedMoves(const Parameters& parameters) {
  return std::make_unique<BoundedMoves>(parameters);
}

}  // namespace roost::placement
