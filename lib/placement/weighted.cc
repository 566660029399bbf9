// Greedy[d] for weighted balls: the lightest of d buckets. Weights are exponential with mean 1.
#include <cmath>

#include "lib/placement/bins.h"

namespace roost::placement {
namespace {

class Weighted : public Bins {
 public:
  using Bins::Bins;

  std::optional<int> Insert(const Item& item) override {
    uint32_t lightest = Choice(item, 0);
    for (int i = 1; i < parameters_.choices; ++i) {
      if (WeightOf(bins_[Choice(item, i)]) < WeightOf(bins_[lightest])) lightest = Choice(item, i);
    }
    bins_[lightest].push_back(item);
    return 0;
  }

  std::vector<double> Loads() const override {
    std::vector<double> loads(bins_.size());
    std::ranges::transform(bins_, loads.begin(), [&](const Bin& bin) { return WeightOf(bin); });
    return loads;
  }

 private:
  double WeightOf(const Bin& bin) const {
    double weight = 0;
    for (const Item& item : bin)
      weight -= std::log1p(-Random(Mix(parameters_.seed) + item.id).Fraction());
    return weight;
  }
};

}  // namespace

std::unique_ptr<Scheme> MakeWeighted(const Parameters& parameters) {
  return std::make_unique<Weighted>(parameters);
}

}  // namespace roost::placement
