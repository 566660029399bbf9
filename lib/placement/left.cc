// Left[d]: one bucket in each of d parts, and ties go to the leftmost. The fullest holds about
// log log n / (d log phi_d).
#include "lib/placement/bins.h"

namespace roost::placement {
namespace {

class Left : public Bins {
 public:
  explicit Left(const Parameters& parameters) : Bins(parameters, true) {}

  std::optional<int> Insert(const Item& item) override {
    bins_[Emptiest(item, parameters_.choices)].push_back(item);
    return 0;
  }
};

}  // namespace

std::unique_ptr<Scheme> MakeLeft(const Parameters& parameters) {
  return std::make_unique<Left>(parameters);
}

}  // namespace roost::placement
