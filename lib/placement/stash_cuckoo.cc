// Cuckoo hashing with a stash: two tables of single slots. A key kicks out the one in its way, and
// so on. A key that would close a second cycle in its component goes to the stash.
#include "lib/placement/bins.h"

namespace roost::placement {
namespace {

class StashCuckoo : public Bins {
 public:
  explicit StashCuckoo(const Parameters& parameters) : Bins(parameters, true) {}

  std::optional<int> Insert(const Item& item) override {
    if (const std::optional<int> moves = Kick(item)) return moves;
    if (std::ssize(stash_) == parameters_.stash) return std::nullopt;
    stash_.push_back(item);
    return 0;
  }

  void Erase(const Item& item) override {
    Bins::Erase(item);
    std::erase_if(stash_, [&](const Item& waiting) { return Kick(waiting).has_value(); });
  }

 private:
  // A walk that meets a cycle comes back and kicks the new key out. If that happens in both of its
  // places there is no room, and all the others are in place again.
  std::optional<int> Kick(const Item& item) {
    Item homeless = item;
    uint32_t bin = Emptiest(item, 2);
    int moves = 0;
    for (int returns = 0; !bins_[bin].empty(); bin = Other(homeless, bin), ++moves) {
      std::swap(homeless, bins_[bin][0]);
      if (homeless == item && ++returns == 2) return std::nullopt;
    }
    bins_[bin].push_back(homeless);
    return moves;
  }
};

}  // namespace

std::unique_ptr<Scheme> MakeStashCuckoo(const Parameters& parameters) {
  return std::make_unique<StashCuckoo>(parameters);
}

}  // namespace roost::placement
