// History-independent cuckoo hashing: the layout is a function of the set of keys.
//
// Keys are the edges of a graph on the slots of two tables. In a component that is a tree, the
// first slot stays free. In one with a cycle, the least key on the cycle lies in the first table.
// While there is more than one cycle, the least key on any goes to the stash. A change lays its
// component out anew.
#include "lib/placement/bins.h"

namespace roost::placement {
namespace {

class HistoryIndependent : public Bins {
 public:
  explicit HistoryIndependent(const Parameters& parameters)
      : Bins(parameters, true), edges_(parameters.buckets) {}

  std::optional<int> Insert(const Item& item) override {
    for (const int end : {0, 1}) edges_[Choice(item, end)].push_back(item);
    const int moves = LayOut(Choice(item, 0), item);
    if (std::ssize(stash_) <= parameters_.stash) return moves;
    Erase(item);
    return std::nullopt;
  }

  void Erase(const Item& item) override {
    Bins::Erase(item);
    for (const int end : {0, 1}) {
      Bin& edges = edges_[Choice(item, end)];
      edges.erase(std::ranges::find(edges, item));
    }
    for (const int end : {0, 1}) LayOut(Choice(item, end), item);
  }

 private:
  // A slot, and the edge by which a search came to it.
  using Tree = std::vector<std::pair<uint32_t, std::optional<Item>>>;

  // Spans the component of `root` without the edges in `cut`.
  Tree Span(uint32_t root, const std::vector<Item>& cut) {
    Tree tree = {{root, std::nullopt}};
    seen_[root] = ++search_;
    for (size_t i = 0; i < tree.size(); ++i) {
      const uint32_t slot = tree[i].first;
      for (const Item& edge : edges_[slot]) {
        const uint32_t other = Other(edge, slot);
        if (std::ranges::count(cut, edge) == 0 && std::exchange(seen_[other], search_) != search_)
          tree.emplace_back(other, edge);
      }
    }
    return tree;
  }

  // Each edge that the tree lacks closes a cycle, along the paths from its ends to where they meet.
  std::optional<Item> LeastOnACycle(const Tree& tree, const std::vector<Item>& cut) {
    for (size_t i = 0; i < tree.size(); ++i) places_[tree[i].first] = i;
    std::optional<Item> least;
    for (const auto& [slot, arrival] : tree) {
      for (const Item& edge : edges_[slot]) {
        size_t a = places_[slot];
        size_t b = places_[Other(edge, slot)];
        if (tree[a].second == edge || tree[b].second == edge || std::ranges::count(cut, edge) != 0)
          continue;
        for (Item on = edge;; a = places_[Other(on, tree[a].first)]) {
          if (!least || on.id < least->id) least = on;
          if (a == b) break;
          if (a < b) std::swap(a, b);
          on = tree[a].second.value_or(edge);
        }
      }
    }
    return least;
  }

  // Returns how many entries, other than `changed`, have a new place.
  int LayOut(uint32_t start, const Item& changed) {
    std::vector<Item> cut;
    Tree tree = Span(start, cut);
    while (const std::optional<Item> least = LeastOnACycle(tree, cut)) {
      cut.push_back(*least);
      tree = Span(start, cut);
    }
    std::erase_if(stash_, [&](const Item& item) { return seen_[Choice(item, 0)] == search_; });
    tree = Span(cut.empty() ? std::ranges::min(tree, {}, &Tree::value_type::first).first
                            : Choice(cut.back(), 0),
                cut);
    if (!cut.empty()) {
      tree[0].second = cut.back();
      stash_.insert(stash_.end(), cut.begin(), cut.end() - 1);
      std::ranges::sort(stash_, {}, &Item::id);
    }
    int moves = 0;
    for (const auto& [slot, item] : tree) {
      const Bin next = item ? Bin{*item} : Bin{};
      moves += item && item != changed && bins_[slot] != next ? 1 : 0;
      bins_[slot] = next;
    }
    return moves;
  }

  std::vector<Bin> edges_;
  std::vector<uint32_t> seen_ = std::vector<uint32_t>(edges_.size());
  std::vector<uint32_t> places_ = std::vector<uint32_t>(edges_.size());
  uint32_t search_ = 0;
};

}  // namespace

std::unique_ptr<Scheme> MakeHistoryIndependent(const Parameters& parameters) {
  return std::make_unique<HistoryIndependent>(parameters);
}

}  // namespace roost::placement
