// Two choices among paths of weights 1, 2 and 5 in turn. The daemon draws by weight and compares
// flows over weight; each variant leaves one of those out.
#include "lib/placement/process.h"

namespace roost::placement {
namespace {

enum class Ignores : uint8_t { kNothing, kWeightsWhenDrawing, kWeightsWhenComparing };

class WeightedPaths : public Process {
 public:
  WeightedPaths(const Parameters& parameters, Ignores ignores)
      : Process(parameters), ignores_(ignores) {
    for (uint32_t bin = 0; bin < parameters.buckets; ++bin)
      tickets_.insert(tickets_.end(), kWeights[bin % kWeights.size()], bin);
  }

  // Scaled so that a path with its share has the mean.
  std::vector<double> Loads() const override {
    std::vector<double> loads(bins_.size());
    for (uint32_t bin = 0; bin < loads.size(); ++bin)
      loads[bin] = LoadOf(bin) * static_cast<double>(tickets_.size()) / parameters_.buckets;
    return loads;
  }

 private:
  static constexpr std::array<int, 3> kWeights = {1, 2, 5};

  double LoadOf(uint32_t bin) const {
    return static_cast<double>(bins_[bin].size()) / kWeights[bin % kWeights.size()];
  }

  Place Choose(const Item& item) override {
    const auto draw = [&](int i) {
      return ignores_ == Ignores::kWeightsWhenDrawing
                 ? Choice(item, i)
                 : tickets_[Reduce(item.hashes[i], tickets_.size())];
    };
    return ignores_ == Ignores::kWeightsWhenComparing
               ? Lightest(2, draw)
               : Lightest(2, draw, [&](uint32_t bin) { return LoadOf(bin); });
  }

  Ignores ignores_;
  std::vector<uint32_t> tickets_;  // Each path, as often as its weight.
};

}  // namespace

std::unique_ptr<Scheme> MakePaths(const Parameters& parameters) {
  return std::make_unique<WeightedPaths>(parameters, Ignores::kNothing);
}

std::unique_ptr<Scheme> MakePathsDrawnEvenly(const Parameters& parameters) {
  return std::make_unique<WeightedPaths>(parameters, Ignores::kWeightsWhenDrawing);
}

std::unique_ptr<Scheme> MakePathsByCount(const Parameters& parameters) {
  return std::make_unique<WeightedPaths>(parameters, Ignores::kWeightsWhenComparing);
}

}  // namespace roost::placement
