// The (1 + beta) process: a share beta of the keys has two choices, and the rest one. A key's hash
// tosses the coin, so that a lookup knows it.
#include "lib/placement/bins.h"

namespace roost::placement {
namespace {

class OnePlusBeta : public Bins {
 public:
  using Bins::Bins;

  std::optional<int> Insert(const Item& item) override {
    const bool has_two = item.hashes[2] * 0x1p-32 < parameters_.beta;
    bins_[Emptiest(item, has_two ? 2 : 1)].push_back(item);
    return 0;
  }
};

}  // namespace

std::unique_ptr<Scheme> MakeOnePlusBeta(const Parameters& parameters) {
  return std::make_unique<OnePlusBeta>(parameters);
}

}  // namespace roost::placement
