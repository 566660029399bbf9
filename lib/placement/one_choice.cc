// Each key has one bucket. With n keys the fullest holds about log n / log log n.
#include "lib/placement/bins.h"

namespace roost::placement {
namespace {

class OneChoice : public Bins {
 public:
  using Bins::Bins;

  std::optional<int> Insert(const Item& item) override {
    bins_[Choice(item, 0)].push_back(item);
    return 0;
  }
};

}  // namespace

std::unique_ptr<Scheme> MakeOneChoice(const Parameters& parameters) {
  return std::make_unique<OneChoice>(parameters);
}

}  // namespace roost::placement
