// (d,k) cuckoo hashing: d buckets of k slots. The search has no bound, so it refuses a key only if
// no placement exists, and shows the scheme's true limit.
#include "lib/placement/bins.h"

namespace roost::placement {
namespace {

class DkCuckoo : public Bins {
 public:
  explicit DkCuckoo(const Parameters& parameters) : Bins(parameters), seen_(parameters.buckets) {}

  std::optional<int> Insert(const Item& item) override {
    std::vector<Reached> reached;
    ++search_;
    const auto finds_room = [&](const Item& moved, int parent, size_t slot, int depth) {
      for (int i = 0; i < parameters_.choices; ++i) {
        const uint32_t bin = Choice(moved, i);
        if (std::exchange(seen_[bin], search_) == search_) continue;
        reached.push_back({bin, parent, slot, depth});
        if (std::ssize(bins_[bin]) < parameters_.slots) return true;
      }
      return false;
    };
    bool found = finds_room(item, -1, 0, 0);
    for (size_t i = 0; !found && i < reached.size(); ++i) {
      for (size_t slot = 0; !found && slot < bins_[reached[i].bin].size(); ++slot) {
        found = finds_room(bins_[reached[i].bin][slot], static_cast<int>(i), slot,
                           reached[i].depth + 1);
      }
    }
    if (!found) return std::nullopt;
    return Shift(reached, reached.size() - 1, item);
  }

 private:
  std::vector<uint32_t> seen_;
  uint32_t search_ = 0;
};

}  // namespace

std::unique_ptr<Scheme> MakeDkCuckoo(const Parameters& parameters) {
  return std::make_unique<DkCuckoo>(parameters);
}

}  // namespace roost::placement
