// The Dancing-Kickout algorithm: a cuckoo table of eight slots on the rank-based Dancing-Walk.
//
// Each half of a bucket has three slots for the walk, and one for a bad edge, which closes a cycle
// and is never walked. A bad edge for which neither end has room goes to the stash. A delete just
// takes its key out, and so leaves the trees joined. Hence the halves take turns: during a phase,
// new keys go to one half, and each operation moves a few buckets' keys over from the other.
#include "lib/placement/dancing_walk.h"

namespace roost::placement {
namespace {

class DancingKickout : public Scheme {
 public:
  explicit DancingKickout(const Parameters& parameters)
      : parameters_(parameters), old_(parameters), new_(parameters) {}

  std::optional<int> Insert(const Item& item) override {
    const int migrated = Migrate();
    const std::optional<int> moves = Place(item);
    if (!moves) return std::nullopt;
    return *moves + migrated;
  }

  void Erase(const Item& item) override {
    old_.Erase(item);
    new_.Erase(item);
    std::erase(stash_, item);
    Migrate();
  }

  int Probes(const Item& item) const override {
    if (std::ranges::count(stash_, item) != 0) return 3;
    return std::max(old_.Probes(item), new_.Probes(item));
  }

  int Lines(const Item& item) const override { return Probes(item) * LinesFor(parameters_.slots); }

  std::vector<double> Loads() const override {
    std::vector<double> loads(parameters_.buckets);
    for (uint32_t bin = 0; bin < loads.size(); ++bin)
      loads[bin] = static_cast<double>(old_.Holding(bin).size() + new_.Holding(bin).size());
    return loads;
  }

  size_t stashed() const override { return stash_.size(); }

 private:
  // A phase has n / 8 operations.
  static constexpr int kBucketsPerOperation = 8;

  struct Half {
    explicit Half(const Parameters& parameters)
        : walk({.buckets = parameters.buckets, .slots = 3, .seed = parameters.seed},
               DancingWalk::Variant::kByRank),
          bad(parameters.buckets) {}

    std::optional<Item>& BadAt(const Item& item, int end) {
      return bad[Reduce(item.hashes[end], bad.size())];
    }

    std::vector<Item> Holding(uint32_t bin) const {
      std::vector<Item> items(walk.EdgesFrom(bin).begin(), walk.EdgesFrom(bin).end());
      if (const std::optional<Item>& edge = bad[bin]) items.push_back(*edge);
      return items;
    }

    int Probes(const Item& item) const {
      for (const int end : {0, 1}) {
        if (bad[Reduce(item.hashes[end], bad.size())] == item) return end + 1;
      }
      return walk.Probes(item);
    }

    void Erase(const Item& item) {
      walk.Erase(item);
      for (const int end : {0, 1}) {
        if (BadAt(item, end) == item) BadAt(item, end).reset();
      }
    }

    DancingWalk walk;
    std::vector<std::optional<Item>> bad;
  };

  std::optional<int> Place(const Item& item) {
    if (!new_.walk.ClosesCycle(item)) return new_.walk.Insert(item);
    for (const int end : {0, 1}) {
      if (new_.BadAt(item, end)) continue;
      new_.BadAt(item, end) = item;
      return 0;
    }
    if (std::ssize(stash_) >= parameters_.stash) return std::nullopt;
    stash_.push_back(item);
    return 0;
  }

  // Returns the flips that it caused. A key that has no place yet holds the phase up, and is not
  // lost.
  int Migrate() {
    int flips = 0;
    for (int i = 0; i < kBucketsPerOperation && cursor_ < parameters_.buckets; ++i, ++cursor_) {
      for (const Item& item : old_.Holding(cursor_)) {
        const std::optional<int> moves = Place(item);
        if (!moves) return flips;
        flips += *moves;
        old_.Erase(item);
      }
    }
    if (cursor_ < parameters_.buckets) return flips;
    cursor_ = 0;
    ++parameters_.seed;
    old_ = std::exchange(new_, Half(parameters_));
    // Each finds a place, if only its own in the stash.
    for (const Item& item : std::exchange(stash_, {})) flips += Place(item).value_or(0);
    return flips;
  }

  Parameters parameters_;
  Half old_;
  Half new_;
  std::vector<Item> stash_;
  uint32_t cursor_ = 0;
};

}  // namespace

std::unique_ptr<Scheme> MakeDancingKickout(const Parameters& parameters) {
  return std::make_unique<DancingKickout>(parameters);
}

}  // namespace roost::placement
