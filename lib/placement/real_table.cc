// Breadth-first search and the random walk, on the daemon's own table. It has no stash here, so
// that a refusal shows the search's own limit.
#include "lib/cuckoo/table.h"
#include "lib/placement/bins.h"

namespace roost::placement {
namespace {

struct HashedKey {
  static constexpr size_t kBytes = 12;

  uint32_t id;
  uint32_t first;
  uint32_t second;
};

struct StoredHash {
  explicit StoredHash(uint64_t /*seed*/) {}
  uint64_t operator()(const HashedKey& key) const { return uint64_t{key.second} << 32 | key.first; }
};

template <int Slots>
class RealTable : public Scheme {
 public:
  RealTable(const Parameters& parameters, cuckoo::Placement placement)
      : table_(parameters.buckets, parameters.seed,
               {.placement = placement, .max_moves = parameters.max_moves, .stash = false}) {}

  std::optional<int> Insert(const Item& item) override {
    const uint64_t before = table_.moves().total;
    if (table_.Put(KeyOf(item), 1) == cuckoo::PutResult::kRefused) return std::nullopt;
    return table_.moves().total - before;
  }

  void Erase(const Item& item) override { table_.Erase(KeyOf(item)); }
  int Probes(const Item& item) const override {
    if (table_.Find(KeyOf(item)) == cuckoo::kAbsent) return 0;
    return table_.FirstBucketDecides(KeyOf(item)) ? 1 : 2;
  }
  int Lines(const Item& item) const override { return Probes(item) * LinesFor(Slots); }

  std::vector<double> Loads() const override {
    std::vector<double> loads(table_.slots() / Slots);
    for (size_t i = 0; i < loads.size(); ++i)
      loads[i] = Slots - std::popcount(table_.bucket(i).free_slots());
    return loads;
  }

 private:
  static HashedKey KeyOf(const Item& item) { return {item.id, item.hashes[0], item.hashes[1]}; }

  cuckoo::Table<HashedKey, Slots, StoredHash> table_;
};

// Null for more slots than the table can have.
std::unique_ptr<Scheme> Make(const Parameters& parameters, cuckoo::Placement placement) {
  if (parameters.slots == 1) return std::make_unique<RealTable<1>>(parameters, placement);
  if (parameters.slots == 2) return std::make_unique<RealTable<2>>(parameters, placement);
  if (parameters.slots == 3) return std::make_unique<RealTable<3>>(parameters, placement);
  if (parameters.slots == 4) return std::make_unique<RealTable<4>>(parameters, placement);
  return nullptr;
}

}  // namespace

std::unique_ptr<Scheme> MakeBreadthFirst(const Parameters& parameters) {
  std::unique_ptr<Scheme> real = Make(parameters, cuckoo::Placement::kBreadthFirst);
  return real ? std::move(real) : MakeDkCuckoo(parameters);
}

std::unique_ptr<Scheme> MakeRandomWalk(const Parameters& parameters) {
  return Make(parameters, cuckoo::Placement::kRandomWalk);
}

}  // namespace roost::placement
