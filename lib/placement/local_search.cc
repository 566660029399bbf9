// Local-search insertion, for d choices of single slots. A bucket's label is a lower bound on the
// moves from it to a free one. A key takes the choice with the least label, which then rises to one
// above the least of the others. A delete would make labels wrong, so there is none.
#include <bit>

#include "lib/placement/bins.h"

namespace roost::placement {
namespace {

class LocalSearch : public Bins {
 public:
  // A label of n proves that there is no room, but takes n * n steps to reach. Labels of a table
  // that has room stay near log n.
  explicit LocalSearch(const Parameters& parameters)
      : Bins(parameters),
        labels_(parameters.buckets),
        label_limit_(8 * std::bit_width(parameters.buckets)) {}

  std::optional<int> Insert(const Item& item) override {
    std::vector<uint32_t> kicked;
    for (Item homeless = item;;) {
      std::array<uint32_t, kMostChoices> bins{};
      const auto choices = std::span(bins).first(parameters_.choices);
      for (int i = 0; i < parameters_.choices; ++i) choices[i] = Choice(homeless, i);
      std::ranges::partial_sort(choices, choices.begin() + 2, {},
                                [&](uint32_t bin) { return labels_[bin]; });
      if (labels_[bins[0]] >= label_limit_) {
        for (auto bin = kicked.rbegin(); bin != kicked.rend(); ++bin)
          std::swap(homeless, bins_[*bin][0]);
        return std::nullopt;
      }
      labels_[bins[0]] = labels_[bins[1]] + 1;
      if (bins_[bins[0]].empty()) {
        bins_[bins[0]].push_back(homeless);
        return kicked.size();
      }
      std::swap(homeless, bins_[kicked.emplace_back(bins[0])][0]);
    }
  }

 private:
  std::vector<uint32_t> labels_;
  uint32_t label_limit_;
};

}  // namespace

std::unique_ptr<Scheme> MakeLocalSearch(const Parameters& parameters) {
  return std::make_unique<LocalSearch>(parameters);
}

}  // namespace roost::placement
