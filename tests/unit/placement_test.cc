#include <numeric>
#include <set>

#include "lib/placement/dancing_walk.h"
#include "lib/placement/fill.h"
#include "lib/placement/forests.h"
#include "tests/unit/support.h"

namespace roost::placement {
namespace {

Item ItemOf(uint32_t id, uint64_t seed = 1) { return Must(MakeHasher("random", seed))({}, id); }

std::unique_ptr<Scheme> Make(std::string_view name, const Parameters& parameters) {
  return Must(FindScheme(name))->make(parameters);
}

Filling Filled(std::string_view name, const Parameters& parameters,
               std::string_view hash = "random", std::string_view keys = "random") {
  return Must(Fill(*Must(FindScheme(name)), parameters, Pattern(keys, 1).value(),
                   Must(MakeHasher(hash, parameters.seed)), {}));
}

// Small tables, driven well past their limits.
TEST(Schemes, EachHoldsExactlyWhatItAcceptedWithinItsBounds) {
  for (const SchemeKind& kind : SchemeKinds()) {
    for (uint64_t seed = 1; seed <= 6; ++seed) {
      SCOPED_TRACE(fmt::format("{}, seed {}", kind.name, seed));
      Parameters parameters = kind.Defaults();
      parameters.buckets = 48;
      parameters.seed = seed;
      const auto scheme = kind.make(parameters);
      std::set<uint32_t> model;
      Random random(seed);
      for (int step = 0; step < 1200; ++step) {
        const Item item = ItemOf(random.Below(30 * seed), seed);
        if (!model.contains(item.id)) {
          const std::optional<int> moves = scheme->Insert(item);
          ASSERT_TRUE(moves || kind.bounded);
          if (moves) model.insert(item.id);
        } else if (kind.deletes && random.Below(2) == 0) {
          scheme->Erase(item);
          model.erase(item.id);
        }
        if (step % 20 != 0) continue;
        for (uint32_t id = 0; id < 30 * seed; ++id)
          ASSERT_EQ(scheme->Probes(ItemOf(id, seed)) != 0, model.contains(id));
        const std::vector<double> loads = scheme->Loads();
        ASSERT_LE(scheme->stashed(), parameters.stash);
        ASSERT_TRUE(!kind.bounded || std::ranges::max(loads) <= kind.slots);
        ASSERT_TRUE(kind.name == "weighted" || kind.name.starts_with("paths") ||
                    std::accumulate(loads.begin(), loads.end(), 0.0) + scheme->stashed() ==
                        model.size());
      }
    }
  }
}

TEST(Schemes, ChoiceProcessesPickTheEmptiestAllowedBucket) {
  for (const std::string_view name : {"greedy", "left", "weighted", "one-plus-beta"}) {
    const auto scheme = Make(name, {.buckets = 64, .beta = 1});
    for (uint32_t id = 0; id < 500; ++id) {
      const Item item = ItemOf(id);
      const uint32_t first = Reduce(item.hashes[0], name == "left" ? 32 : 64);
      const uint32_t second =
          name == "left" ? 32 + Reduce(item.hashes[1], 32) : Reduce(item.hashes[1], 64);
      const std::vector<double> loads = scheme->Loads();
      scheme->Insert(item);
      ASSERT_EQ(scheme->Probes(item), loads[second] < loads[first] ? 2 : 1) << name;
    }
  }
  EXPECT_EQ(Filled("one-plus-beta", {.buckets = 999, .beta = 0}).load_shares,
            Filled("one-choice", {999, 1, 1}).load_shares);
}

TEST(Schemes, RingTakesTheEmptiestOfAdjacentBuckets) {
  const auto scheme = Make("ring", {.buckets = 16, .choices = 3});
  std::vector<double> model(16);
  for (uint32_t id = 0; id < 500; ++id) {
    const uint32_t first = Reduce(ItemOf(id).hashes[0], 16);
    ++model[std::ranges::min({first, (first + 1) % 16, (first + 2) % 16}, {},
                             [&](uint32_t bin) { return model[bin]; })];
    scheme->Insert(ItemOf(id));
    ASSERT_EQ(scheme->Loads(), model);
  }
}

TEST(Schemes, AdaptiveIsNeverMoreThanOneAboveTheMean) {
  for (const int mean : {1, 7, 200})
    EXPECT_EQ(Filled("adaptive", {500, mean, 1}).max_load, mean + 1);
}

// With two draws, the favoured third gets at least (2/3)^2 of the keys: 4/3 of its share.
TEST(Schemes, NonUniformDrawsNeedThreeChoices) {
  EXPECT_NEAR(Filled("non-uniform", {30, 6000, 2}).max_load, 8000, 100);
  EXPECT_LT(Filled("non-uniform", {30, 6000, 3}).max_load, 6010);
}

TEST(Schemes, PathsGetTheirSharesOnlyWithWeightsInBothDrawAndLoad) {
  EXPECT_LT(Filled("paths", {3, 20'000}).max_load, 20'010);
  EXPECT_GT(Filled("paths-drawn-evenly", {3, 20'000}).max_load, 22'000);
  EXPECT_GT(Filled("paths-by-count", {3, 20'000}).max_load, 22'000);
}

TEST(Schemes, BoundedMovesKeepsItsBoundAndGainsByIt) {
  const auto full_buckets = [](int moves) {
    const Filling filling = Filled("bounded-moves", {1 << 14, 1, 2, moves});
    EXPECT_EQ(filling.most_moves, moves);
    return 1 - filling.load_shares[0] - filling.load_shares[1] - filling.load_shares[2];
  };
  EXPECT_GT(full_buckets(0), full_buckets(1) + 0.005);
  EXPECT_NEAR(full_buckets(3), 0, 1e-9);
}

// All four refuse a key only if no placement exists.
TEST(Schemes, ExactSchemesRefuseTheSameKey) {
  for (uint64_t seed = 1; seed <= 20; ++seed) {
    EXPECT_EQ(Filled("local-search", {.buckets = 500, .choices = 3, .seed = seed}).stored,
              Filled("dk-cuckoo", {.buckets = 500, .choices = 3, .seed = seed}).stored);
    EXPECT_EQ(Filled("cuckoo-stash", {.buckets = 500, .seed = seed}).stored,
              Filled("history-independent", {.buckets = 500, .seed = seed}).stored);
  }
}

TEST(Schemes, HistoryLeavesNoTraceInTheHistoryIndependentLayout) {
  size_t stashed = 0;
  for (uint64_t seed = 1; seed <= 30; ++seed) {
    const Parameters parameters = {.buckets = 60, .stash = 100};
    const auto direct = Make("history-independent", parameters);
    const auto winding = Make("history-independent", parameters);
    for (uint32_t id = 0; id < 45; ++id) direct->Insert(ItemOf(id, seed));
    for (uint32_t id = 70; id-- > 0;) winding->Insert(ItemOf(id, seed));
    for (uint32_t id = 45; id < 70; ++id) winding->Erase(ItemOf(id, seed));
    for (uint32_t id = 0; id < 45; ++id)
      ASSERT_EQ(direct->Probes(ItemOf(id, seed)), winding->Probes(ItemOf(id, seed)));
    stashed += direct->stashed();
  }
  EXPECT_GT(stashed, 0);
}

TEST(Schemes, DancingWalkBoundsDegreeAndFlipsOnAnyForest) {
  constexpr uint32_t kVertices = 1 << 15;
  for (const std::string_view name : {"dancing-walk", "dancing-walk-rank"}) {
    for (const int primaries : {2, 3}) {
      int most = 0;
      for (const auto& edges :
           {RandomForest(kVertices, 1), AdversarialForest(kVertices, primaries)}) {
        const auto scheme = Make(name, {kVertices, primaries + 1});
        for (const Item& edge : edges) most = std::max(most, scheme->Insert(edge).value());
        EXPECT_LE(std::ranges::max(scheme->Loads()), primaries + 1);
      }
      EXPECT_LE(most, DancingWalk::WalkLength(kVertices, primaries));
      EXPECT_TRUE(name != "dancing-walk" || most == DancingWalk::WalkLength(kVertices, primaries))
          << most;
    }
  }
}

// Without its rebuilds, deleted edges would join all buckets into one tree, and every key be bad.
TEST(Schemes, DancingKickoutOutlastsEndlessChurn) {
  const auto scheme = Make("dancing-kickout", {1024, 8});
  for (uint32_t id = 0; id < 30'000; ++id) {
    ASSERT_LE(scheme->Insert(ItemOf(id)).value(), 2 * DancingWalk::WalkLength(1024, 2));
    if (id >= 350) scheme->Erase(ItemOf(id - 350));
  }
  EXPECT_EQ(scheme->stashed(), 0);
}

TEST(Hashes, NhAndTabulationKeepTheDaemonsLoadOnPatternedKeysAndCrcDoesNot) {
  for (const std::string_view keys : PatternNames()) {
    for (uint64_t seed = 1; seed <= 8; ++seed) {
      for (const char* hash : {"nh", "tabulation"}) {
        EXPECT_GT(Filled("bfs", {20'000, 3, 2, 128, 0, 0, seed}, hash, keys).utilisation, 0.92)
            << hash << keys << seed;
      }
    }
    EXPECT_GT(Filled("bfs", {20'000, 3, 2, 128}, "polynomial", keys).utilisation, 0.92) << keys;
  }
  EXPECT_LT(Filled("bfs", {1 << 14, 3, 2, 128}, "crc32c").utilisation, 0.5);
  EXPECT_GT(Filled("bfs", {1 << 14, 3, 2, 128}, "multiply-shift").utilisation, 0.92);
}

}  // namespace
}  // namespace roost::placement
