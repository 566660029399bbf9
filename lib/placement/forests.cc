#include "lib/placement/forests.h"

#include <algorithm>
#include <numeric>

#include "lib/base/random.h"

namespace roost::placement {
namespace {

void AddEdge(std::vector<Item>& edges, uint32_t vertices, uint32_t from, uint32_t to) {
  const uint32_t scale = (uint64_t{1} << 32) / vertices;
  edges.push_back({static_cast<uint32_t>(edges.size()), {from * scale, to * scale}});
}

// A tree's vertices are consecutive, from its root to the newest.
struct Adversary {
  void Pad(uint32_t root, uint32_t size) {
    while (used - root < size) AddEdge(edges, vertices, used++, root);
  }

  uint32_t Build(int depth) {
    const uint32_t root = used++;
    for (int i = 0; depth > 0 && i < degree; ++i) {
      const uint32_t child = Build(depth - 1);
      Pad(child, child - root);
      AddEdge(edges, vertices, root, child);
    }
    return root;
  }

  uint32_t vertices;
  int degree;
  uint32_t used = 0;
  std::vector<Item> edges;
};

}  // namespace

std::vector<Item> RandomForest(uint32_t vertices, uint64_t seed) {
  Random random(seed);
  std::vector<uint32_t> parents(vertices);
  std::iota(parents.begin(), parents.end(), 0);
  const auto root = [&](uint32_t vertex) {
    while (parents[vertex] != vertex) vertex = parents[vertex] = parents[parents[vertex]];
    return vertex;
  };
  std::vector<Item> edges;
  while (edges.size() + 1 < vertices) {
    const uint32_t a = random.Below(vertices);
    const uint32_t b = random.Below(vertices);
    if (root(a) == root(b)) continue;
    parents[root(a)] = root(b);
    AddEdge(edges, vertices, a, b);
  }
  return edges;
}

std::vector<Item> AdversarialForest(uint32_t vertices, int degree) {
  Adversary best = {vertices, degree};
  for (int depth = 0;; ++depth) {
    Adversary deeper = {vertices, degree};
    deeper.Build(depth);
    if (deeper.used > vertices / 2) break;
    best = std::move(deeper);
  }
  while (best.used <= vertices / 2) {
    const uint32_t other = best.used++;
    best.Pad(other, other);
    AddEdge(best.edges, vertices, 0, other);
  }
  return best.edges;
}

}  // namespace roost::placement
