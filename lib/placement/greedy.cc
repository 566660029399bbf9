// Greedy[d]: the emptiest of d buckets. The fullest is about log log n / log d above the mean,
// however many keys there are. The choices are alike, so the first of a tie is a random one.
#include "lib/placement/bins.h"

namespace roost::placement {
namespace {

class Greedy : public Bins {
 public:
  using Bins::Bins;

  std::optional<int> Insert(const Item& item) override {
    bins_[Emptiest(item, parameters_.choices)].push_back(item);
    return 0;
  }
};

}  // namespace

std::unique_ptr<Scheme> MakeGreedy(const Parameters& parameters) {
  return std::make_unique<Greedy>(parameters);
}

}  // namespace roost::placement
