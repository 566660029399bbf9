// The placement schemes of the literature, behind one interface. They run on one thread, on keys
// that have been hashed beforehand, so that any scheme goes with any hash function.
#pragma once

#include <array>
#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string_view>
#include <vector>

#include "lib/base/status.h"

namespace roost::placement {

inline constexpr int kMostChoices = 4;

// Items with one id are equal.
struct Item {
  bool operator==(const Item& other) const { return id == other.id; }

  uint32_t id;
  std::array<uint32_t, kMostChoices> hashes;
};

struct Parameters {
  uint32_t buckets = 1 << 20;
  int slots = 1;  // Where buckets are unbounded, their mean load at a load of 1.
  int choices = 2;
  int max_moves = 0;
  int stash = 4;
  double beta = 0.5;
  uint64_t seed = 1;
};

class Scheme {
 public:
  virtual ~Scheme() = default;

  // Gives the entries that were moved. A refusal gives nothing, and loses no entry.
  virtual std::optional<int> Insert(const Item& item) = 0;

  // The item is present, and the scheme is one that deletes.
  virtual void Erase(const Item& item) = 0;

  // The buckets that a lookup reads to find the item, the stash counting as one; zero if it misses.
  virtual int Probes(const Item& item) const = 0;

  // The cache lines of that, for IPv4 flows, of which three fit a line.
  virtual int Lines(const Item& item) const = 0;

  // What each bucket holds: entries, or their weight.
  virtual std::vector<double> Loads() const = 0;
  virtual size_t stashed() const { return 0; }
};

using Factory = std::unique_ptr<Scheme>(const Parameters&);

struct SchemeKind {
  std::string_view name;
  std::string_view summary;
  Factory* make;
  int slots;  // By default.
  bool slots_are_fixed;
  bool bounded;  // A bucket holds no more than its slots.
  bool deletes;
  int choices = 2;      // By default.
  int max_moves = 128;  // By default.

  Parameters Defaults() const {
    return {.slots = slots, .choices = choices, .max_moves = max_moves};
  }
};

std::span<const SchemeKind> SchemeKinds();
StatusOr<const SchemeKind*> FindScheme(std::string_view name);

// Each has its own file, but for variants of one scheme.
Factory MakeBreadthFirst, MakeRandomWalk, MakeBoundedMoves;
Factory MakeDancingWalk, MakeRankedDancingWalk, MakeGreedyWalk, MakeDancingKickout;
Factory MakeOneChoice, MakeGreedy, MakeLeft, MakeOnePlusBeta, MakeWeighted;
Factory MakeStashCuckoo, MakeDkCuckoo, MakeLocalSearch, MakeHistoryIndependent, MakeLinearProbing;
Factory MakeNonUniform, MakePaths, MakePathsDrawnEvenly, MakePathsByCount;
Factory MakeRing, MakeExpander, MakeLocalMinimum, MakeAdaptive, MakeAwayFromMax, MakeTowardsMin;
Factory MakeDoubleHashing, MakeGrouped, MakeChains, MakeBatched, MakeQueuedCuckoo;

}  // namespace roost::placement
