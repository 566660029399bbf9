#include "lib/placement/scheme.h"

#include <algorithm>

#include "lib/base/text.h"

namespace roost::placement {
namespace {

// Name, summary, factory; slots, whether they are fixed, whether they bound a bucket; deletes.
constexpr auto kKinds = std::to_array<SchemeKind>({
    {"bfs", "Panigrahy: the shortest chain of moves; the daemon's own table", MakeBreadthFirst, 2,
     false, true, true},
    {"random-walk", "Panigrahy: a random chain of moves; the daemon's own table", MakeRandomWalk, 2,
     false, true, true},
    {"bounded-moves", "Panigrahy: the emptiest bucket within h moves", MakeBoundedMoves, 1, false,
     false, true, 2, 1},
    {"dancing-walk", "Bender et al.: orients a forest, with slots - 1 primary edges",
     MakeDancingWalk, 3, false, true, true},
    {"dancing-walk-rank", "The same, walking in the tree of lower rank", MakeRankedDancingWalk, 3,
     false, true, true},
    {"greedy-walk", "For contrast: the walk that stops at the first free slot", MakeGreedyWalk, 3,
     false, true, true},
    {"dancing-kickout", "Bender et al.: a table on it, with a stash and phased rebuilds",
     MakeDancingKickout, 8, true, true, true},
    {"one-choice", "One bucket for each key", MakeOneChoice, 1, false, false, true, 1},
    {"greedy", "Greedy[d]: the emptiest of d buckets", MakeGreedy, 1, false, false, true},
    {"left", "Left[d]: one bucket in each of d parts, ties to the left", MakeLeft, 1, false, false,
     true},
    {"one-plus-beta", "Two choices for a share beta of the keys, one for the rest", MakeOnePlusBeta,
     1, false, false, true},
    {"weighted", "Greedy[d] by weight, with exponential weights", MakeWeighted, 1, false, false,
     true},
    {"heavily-loaded", "Greedy[d] with many keys to a bucket", MakeGreedy, 32, false, false, true},
    {"non-uniform", "Greedy[d] that draws a third of the buckets four times as often as the rest",
     MakeNonUniform, 1, false, false, true},
    {"paths", "The daemon's two-choice: weights 1, 2 and 5, in the draw and in the load", MakePaths,
     1, false, false, true},
    {"paths-drawn-evenly", "For contrast: weights only in the load", MakePathsDrawnEvenly, 1, false,
     false, true},
    {"paths-by-count", "For contrast: weights only in the draw", MakePathsByCount, 1, false, false,
     true},
    {"ring", "Graphical: the emptiest of d adjacent buckets", MakeRing, 1, false, false, true},
    {"expander", "Graphical: the emptier end of an edge of an expander", MakeExpander, 1, false,
     false, true},
    {"local-minimum", "From one bucket to emptier neighbours in an expander, until none is",
     MakeLocalMinimum, 1, false, false, true, 1},
    {"adaptive", "Random buckets, until one is at most the mean, rounded up", MakeAdaptive, 1,
     false, false, true, 1},
    {"away-from-max", "One choice that shuns the fullest bucket by a share beta", MakeAwayFromMax,
     1, false, false, false, 1},
    {"towards-min", "One choice that favours the emptiest bucket by a share beta", MakeTowardsMin,
     1, false, false, true, 1},
    {"double-hashing", "Greedy[d] with choices that are equally far apart", MakeDoubleHashing, 1,
     false, false, true},
    {"grouped", "The lighter of two runs of four buckets, then its emptiest", MakeGrouped, 1, false,
     false, true},
    {"chains", "Greedy[d] for chains of four keys in adjacent buckets", MakeChains, 1, false, false,
     true},
    {"batched", "Greedy[d] by loads that are up to n keys old", MakeBatched, 1, false, false, true},
    {"cuckoo-queue", "De-amortised cuckoo: a few moves an insert, and a queue as its stash",
     MakeQueuedCuckoo, 1, true, true, true, 2, 8},
    {"cuckoo-stash", "Two tables of single slots, and a stash", MakeStashCuckoo, 1, true, true,
     true},
    {"dk-cuckoo", "(d,k) cuckoo, with a search that has no bound", MakeDkCuckoo, 2, false, true,
     true},
    {"local-search", "d choices of single slots, guided by labels", MakeLocalSearch, 1, true, true,
     false, 3},
    {"history-independent", "Cuckoo whose layout depends only on its keys", MakeHistoryIndependent,
     1, true, true, true},
    {"linear-probing", "The next free slot", MakeLinearProbing, 1, true, true, true, 1},
});

}  // namespace

std::span<const SchemeKind> SchemeKinds() { return kKinds; }

StatusOr<const SchemeKind*> FindScheme(std::string_view name) {
  const auto* const found = std::ranges::find(kKinds, name, &SchemeKind::name);
  if (found != kKinds.end()) return found;
  std::vector<std::string_view> names;
  names.reserve(kKinds.size());
  for (const SchemeKind& kind : kKinds) names.push_back(kind.name);
  return Invalid("there is no scheme {}; there are: {}", Quote(name), fmt::join(names, ", "));
}

}  // namespace roost::placement
