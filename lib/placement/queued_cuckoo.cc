// De-amortised cuckoo hashing: keys wait in a queue, which lookups read too, and an insert makes at
// most `max_moves` of the moves that are due.
#include "lib/placement/bins.h"

namespace roost::placement {
namespace {

class QueuedCuckoo : public Bins {
 public:
  explicit QueuedCuckoo(const Parameters& parameters) : Bins(parameters, true) {}

  std::optional<int> Insert(const Item& item) override {
    if (std::ssize(stash_) >= parameters_.stash) return std::nullopt;
    stash_.push_back(item);
    int steps = 0;
    for (; steps <= parameters_.max_moves && !stash_.empty(); ++steps) Step();
    return steps - 1;
  }

 private:
  // A walk this long is taken for a cycle, and waits behind the others.
  static constexpr int kLongestWalk = 64;

  // Places the first of the queue. Whoever it evicts is then the first.
  void Step() {
    Bin& bin = bins_[Choice(stash_.front(), walked_ % 2)];
    if (bin.empty()) {
      bin.push_back(stash_.front());
      stash_.erase(stash_.begin());
      walked_ = 0;
      return;
    }
    std::swap(bin.front(), stash_.front());
    walked_ = (walked_ + 1) % kLongestWalk;
    if (walked_ == 0) std::ranges::rotate(stash_, stash_.begin() + 1);
  }

  int walked_ = 0;
};

}  // namespace

std::unique_ptr<Scheme> MakeQueuedCuckoo(const Parameters& parameters) {
  return std::make_unique<QueuedCuckoo>(parameters);
}

}  // namespace roost::placement
