#include "lib/cuckoo/table.h"

#include <map>
#include <set>
#include <unordered_map>

#include "lib/classify/flow_table.h"
#include "lib/cuckoo/elastic_table.h"
#include "lib/synthetic/generate.h"
#include "tests/unit/support.h"

namespace roost::cuckoo {
namespace {

using Key4 = FlowKey<Ipv4>;
using synthetic::NthFlow;

template <typename T>
size_t FillToRefusal(T& table) {
  size_t count = 0;
  while (table.Put(NthFlow<Ipv4>(count), count + 1) == PutResult::kInserted) ++count;
  return count;
}

template <typename Family>
class TableTest : public testing::Test {};
TYPED_TEST_SUITE(TableTest, Families);

TYPED_TEST(TableTest, EveryKernelAndPlacementAgreesWithAMap) {
  for (Options options : EveryWayToLookUp()) {
    for (const Placement placement : {Placement::kBreadthFirst, Placement::kRandomWalk}) {
      options.placement = placement;
      FlowTable<TypeParam> table(100, 1, options);
      std::unordered_map<uint64_t, Value> model;
      Random random(2);
      for (Value step = 1; step < 20'000; ++step) {
        // Roomy at first, since tags serve only while the stash is empty.
        const uint64_t number = random.Below(step < 10'000 ? 380 : 440);
        if (random.Below(3) == 0) {
          ASSERT_EQ(table.Erase(NthFlow<TypeParam>(number)), model[number]);
          model[number] = kAbsent;
          if (step % 32 == 0) table.DrainStash();
        } else if (table.Put(NthFlow<TypeParam>(number), step) != PutResult::kRefused) {
          model[number] = step;
        }
        const size_t count = step % 2 == 0 ? kBurst : 1 + random.Below(kBurst);
        FlowKey<TypeParam> keys[kBurst];
        Value values[kBurst];
        for (size_t i = 0; i < count; ++i) keys[i] = NthFlow<TypeParam>((number + i) % 440);
        table.Lookup({keys, count}, values);
        for (size_t i = 0; i < count; ++i) ASSERT_EQ(values[i], model[(number + i) % 440]);
      }
      EXPECT_GT(table.moves().stashed, 0);
      EXPECT_GT(table.moves().most, 2);
    }
  }
}

// The hints of a burst are made before any of its inserts, so some are outdated.
TYPED_TEST(TableTest, InsertsWithHintsTakeTheKeysThatPutTakes) {
  for (Options options : EveryWayToLookUp()) {
    options.stash = false;
    FlowTable<TypeParam> quick(200, 1, options);
    FlowTable<TypeParam> plain(200, 1, options);
    Random random(3);
    for (int round = 0; round < 60; ++round) {
      std::array<uint32_t, kBurst> numbers;
      std::array<InsertHint, kBurst> hints;
      for (uint32_t& number : numbers) number = random.Below(590);
      quick.Prepare(hints, [&](size_t i) { return NthFlow<TypeParam>(numbers[i]); });
      for (size_t i = 0; i < kBurst; ++i) {
        const auto key = NthFlow<TypeParam>(numbers[i]);
        ASSERT_FALSE(plain.TryInsert(key, 1, 0, hints[i]));
        const bool is_new = quick.Find(key) == kAbsent;
        const bool inserted = quick.TryInsert(key, numbers[i] + 1, 0, hints[i]);
        ASSERT_EQ(inserted, plain.Put(key, numbers[i] + 1) == PutResult::kInserted);
        ASSERT_TRUE(is_new || !inserted);
      }
    }
    EXPECT_GT(quick.moves().inserts[1], 30);
    EXPECT_EQ(quick.size(), plain.size());
    for (uint32_t number = 0; number < 590; ++number)
      ASSERT_EQ(quick.Find(NthFlow<TypeParam>(number)), plain.Find(NthFlow<TypeParam>(number)));
  }
}

// Different tags would hide a comparison that leaves a bit out. So for each bit, this tries seeds
// until the key with that bit flipped has the same tag.
TYPED_TEST(TableTest, EveryBitOfAKeyCountsInEverySlot) {
  using Key = FlowKey<TypeParam>;
  using Tags = TagWord<kFlowSlots>;
  const auto flipped = [](Key key, size_t bit) {
    reinterpret_cast<uint8_t*>(&key)[bit / 8] ^= 1 << bit % 8;
    return key;
  };
  std::set<std::pair<uint32_t, size_t>> left;
  for (size_t i = 0; i < Key::kBytes * 8 * kFlowSlots; ++i)
    left.emplace(i % kFlowSlots, i / kFlowSlots);
  for (uint64_t seed = 0; !left.empty(); ++seed) {
    const ProductHash<Key> hash(seed);
    std::erase_if(left, [&](const std::pair<uint32_t, size_t>& one) {
      const auto [slot, bit] = one;
      const Key key = NthFlow<TypeParam>(slot);
      if (Tags::TagOf(hash(key)) != Tags::TagOf(hash(flipped(key, bit)))) return false;
      for (const Options& options : EveryWayToLookUp()) {
        FlowTable<TypeParam> table(1, seed, options);
        for (uint32_t i = 0; i < kFlowSlots; ++i) table.Put(NthFlow<TypeParam>(i), i + 1);
        std::vector<Key> keys(kBurst, key);
        keys[bit % kBurst] = flipped(key, bit);
        std::vector<Value> wanted(kBurst, slot + 1);
        wanted[bit % kBurst] = kAbsent;
        std::vector<Value> values(kBurst);
        table.Lookup(keys, values.data());
        EXPECT_EQ(values, wanted) << ToString(options.isa) << " bit " << bit;
        EXPECT_EQ(table.Find(keys[bit % kBurst]), kAbsent);
      }
      return true;
    });
  }
}

TYPED_TEST(TableTest, TheZeroKeyIsOrdinary) {
  FlowTable<TypeParam> table(8, 1);
  EXPECT_EQ(table.Find({}), kAbsent);
  EXPECT_EQ(table.Put({}, 7), PutResult::kInserted);
  alignas(4) uint8_t dirty[sizeof(FlowKey<TypeParam>)];
  std::ranges::fill(dirty, 0xa5);
  const auto* key = new (dirty) FlowKey<TypeParam>(FlowTuple{}.As<TypeParam>());
  EXPECT_EQ(table.Put(*key, 8), PutResult::kUpdated);
  EXPECT_EQ(table.size(), 1);
}

TEST(Table, BucketsFillTheirLines) {
  EXPECT_EQ(sizeof(FlowTable<Ipv4>::Bucket), kCacheLine);
  EXPECT_EQ(sizeof(FlowTable<Ipv6>::Bucket), 2 * kCacheLine);
  const FlowTable<Ipv4> table(FlowBuckets(1'000'000, {}), 1, {.marks = true});
  EXPECT_LE(table.bytes(), 28 * 1'000'000);
}

TEST(Table, TwoSlotsPassThePapersLoadAndThreePassTheDaemons) {
  Table<Key4, 2> two(1 << 15, 1, {.stash = false});
  EXPECT_GT(FillToRefusal(two), two.slots() * 8375 / 10000);
  Table<Key4, 3> three(1 << 15, 1, {.stash = false});
  EXPECT_GT(FillToRefusal(three), three.slots() * 93 / 100);
}

TEST(Table, NoInsertMovesMoreThanItsBound) {
  for (const Placement placement : {Placement::kBreadthFirst, Placement::kRandomWalk}) {
    for (const int bound : {0, 1, 2, 3}) {
      const Options options = {.placement = placement, .max_moves = bound};
      FlowTable<Ipv4> table(FlowBuckets(20'000, options), 1, options);
      for (Value i = 1; i <= 20'000; ++i) {
        ASSERT_EQ(table.Put(NthFlow<Ipv4>(i), i), PutResult::kInserted);
        ASSERT_EQ(table.Find(NthFlow<Ipv4>(i)), i);
        if (i % 8 == 0) table.DrainStash();
      }
      EXPECT_EQ(table.moves().most, bound);
      EXPECT_EQ(table.stashed(), 0);
    }
  }
}

struct ConstantHash {
  explicit ConstantHash(uint64_t /*seed*/) {}
  uint64_t operator()(const Key4& /*key*/) const { return 0x8000'0000'1000'0000; }
};

TEST(Table, AConstantHashIsRefusedAndLosesNothing) {
  Table<Key4, 3, ConstantHash> table(1000, 1);
  const size_t count = FillToRefusal(table);
  EXPECT_EQ(count, (2 + kStashBuckets) * 3);
  for (size_t i = 0; i < count; ++i) EXPECT_EQ(table.Find(NthFlow<Ipv4>(i)), i + 1);
  EXPECT_EQ(table.Find(NthFlow<Ipv4>(count)), kAbsent);
}

TEST(Table, ARefusalChangesNoByte) {
  FlowTable<Ipv4> table(64, 1);
  const size_t count = FillToRefusal(table);
  const auto bytes = [&] {
    return std::string(reinterpret_cast<const char*>(&table.bucket(0)),
                       table.all_buckets() * kCacheLine);
  };
  const std::string before = bytes();
  ASSERT_EQ(table.Put(NthFlow<Ipv4>(count), 1), PutResult::kRefused);
  EXPECT_EQ(bytes(), before);
}

struct TracedMemory : SharedMemory {
  template <typename Word>
  static Word Load(const Word& word) {
    touched.insert(&word);
    return word;
  }
  static void Prefetch(const void* line) { touched.insert(line); }

  static inline std::set<const void*> touched;
};

class TracedTable : public testing::TestWithParam<bool> {};
INSTANTIATE_TEST_SUITE_P(Tags, TracedTable, testing::Bool());

TEST_P(TracedTable, ALookupTouchesTwoBucketsAndTheStashOnlyWhileItIsInUse) {
  Table<Key4, 3, ProductHash<Key4>, TracedMemory> table(
      1000, 1, {.isa = Isa::kPortable, .tags = GetParam()});
  const auto most_touched = [&](size_t first, size_t end) {
    size_t most = 0;
    for (size_t number = 0; number < 6000; ++number) {
      TracedMemory::touched.clear();
      table.Find(NthFlow<Ipv4>(number));
      std::set<size_t> buckets;
      for (const void* word : TracedMemory::touched) {
        const size_t index =
            (std::bit_cast<uintptr_t>(word) - std::bit_cast<uintptr_t>(&table.bucket(0))) /
            kCacheLine;
        if (index >= first && index < end) buckets.insert(index);
      }
      most = std::max(most, buckets.size());
    }
    return most;
  };
  const size_t count = FillToRefusal(table);
  EXPECT_EQ(most_touched(0, 1000), 2);
  EXPECT_EQ(most_touched(1000, 1000 + kStashBuckets), kStashBuckets);

  for (size_t i = 0; i < count / 20; ++i) table.Erase(NthFlow<Ipv4>(i));
  table.DrainStash();
  ASSERT_EQ(table.stashed(), 0);
  EXPECT_EQ(most_touched(0, 1000), 2);
  EXPECT_EQ(most_touched(1000, 1000 + kStashBuckets), 0);
}

// Counts cache lines, those of the table's own few members aside.
TYPED_TEST(TableTest, ALookupTouchesTwoBucketsLinesAndWithTagsTwoMore) {
  using Key = FlowKey<TypeParam>;
  constexpr size_t kBucket = TypeParam::kIsV6 ? 2 : 1;
  constexpr uint32_t kFlows = 20'000;
  for (const bool tags : {false, true}) {
    Table<Key, kFlowSlots, ProductHash<Key>, TracedMemory> table(
        FlowBuckets(kFlows, {}), 1, {.isa = Isa::kPortable, .tags = tags});
    for (uint32_t i = 0; i < kFlows; ++i) table.Put(NthFlow<TypeParam>(i), i + 1);
    table.DrainStash();
    std::map<size_t, uint32_t> lookups[2];  // Hits and misses, by their lines.
    for (uint32_t i = 0; i < 2 * kFlows; ++i) {
      TracedMemory::touched.clear();
      const Key key = NthFlow<TypeParam>(i);
      Value value = kAbsent;
      table.Lookup({&key, 1}, &value);
      ASSERT_EQ(value, i < kFlows ? i + 1 : kAbsent);
      std::set<uintptr_t> lines;
      for (const void* word : TracedMemory::touched) {
        if (word < &table || word >= &table + 1)
          lines.insert(std::bit_cast<uintptr_t>(word) / kCacheLine);
      }
      ++lookups[i / kFlows][lines.size()];
    }
    for (const auto& by_lines : lookups)
      EXPECT_LE(by_lines.rbegin()->first, 2 * kBucket + (tags ? 2 : 0));
    // By its tag, two of an IPv6 bucket's three slots cost one line.
    EXPECT_GT(lookups[0][tags ? 3 : kBucket], kFlows * (tags && kBucket == 1 ? 0.98 : 0.6));
    if (tags) {
      EXPECT_GT(lookups[0][3] + lookups[0][4], kFlows * 0.98);
    }
    EXPECT_GT(lookups[1][tags ? 2 : kBucket], kFlows * (tags ? 0.98 : 0.6));
  }
}

// A worker does other work between the steps, and so does the writer.
TYPED_TEST(TableTest, EntriesThatMoveBetweenTheStepsOfALookupAreFound) {
  for (const Options& options : EveryWayToLookUp()) {
    FlowTable<TypeParam> table(32, 1, options);
    std::vector<FlowKey<TypeParam>> keys;
    std::vector<Value> wanted;
    for (Value i = 1; i <= kBurst; ++i)
      table.Put(keys.emplace_back(NthFlow<TypeParam>(i)), wanted.emplace_back(i));
    uint32_t next = 1000;
    const auto churn = [&](bool on) {
      for (int i = 0; on && i < 8; ++i, ++next) {
        table.Put(NthFlow<TypeParam>(next), next);
        table.Erase(NthFlow<TypeParam>(next - 56));
        table.DrainStash();
      }
    };
    for (int round = 0; round < 2000; ++round) {
      Search search;
      std::vector<Value> values(kBurst);
      table.Start(keys, search);
      churn(round % 2 == 1);
      table.Advance(keys, search, values.data());
      churn(round % 4 >= 2);
      table.Finish(keys, search, values.data());
      ASSERT_EQ(values, wanted) << ToString(options.isa) << ", tags " << options.tags;
    }
    EXPECT_GT(table.moves().total, 1000);
  }
}

TYPED_TEST(TableTest, TablesThatShareADigestPlaceTheirKeysApartAndMarkThem) {
  for (Options options : EveryWayToLookUp()) {
    options.digest_seed = 7;
    options.marks = true;
    std::vector<FlowKey<TypeParam>> keys(kBurst);
    for (size_t i = 0; i < kBurst; ++i) keys[i] = NthFlow<TypeParam>(i);
    Search searches[2];
    for (const uint64_t seed : {0, 1}) {
      FlowTable<TypeParam> table(13, seed, options);
      for (Value i = 0; i < kBurst; ++i) table.Put(keys[i], i + 1);
      Value values[kBurst];
      table.Start(keys, searches[seed]);
      table.Advance(keys, searches[seed], values);
      table.Finish(keys, searches[seed], values);
      for (size_t i = 0; i < kBurst; ++i) {
        table.Mark(keys[i], searches[seed], i, i + 1);
        ASSERT_EQ(searches[seed].digests[i], ProductHash<FlowKey<TypeParam>>(7)(keys[i]));
      }
      table.ForEach([](const auto& /*key*/, Value value, uint8_t mark) { EXPECT_EQ(mark, value); });
    }
    EXPECT_FALSE(std::ranges::equal(searches[0].firsts, searches[1].firsts));
  }
}

// Keys that differ in one place alone are what a scan or an attacker sends.
TYPED_TEST(TableTest, KeysThatCountInAnyPlaceReachTheFullLoad) {
  using Key = FlowKey<TypeParam>;
  for (size_t at = 0; at + 2 <= Key::kBytes; ++at) {
    FlowTable<TypeParam> table(4000, at, {.stash = false, .digest_seed = at});
    Key key = {};
    for (uint16_t i = 0; table.Put(key, 1) == PutResult::kInserted;)
      StoreRaw(reinterpret_cast<uint8_t*>(&key) + at, ++i);
    EXPECT_GT(table.size(), table.slots() * 92 / 100) << at;
  }
}

TEST(Table, MarksFollowTheirEntries) {
  FlowTable<Ipv4> table(300, 1, {.marks = true});
  for (Value i = 1; i <= 830; ++i) table.Put(NthFlow<Ipv4>(i), i, i % 251);
  table.ForEach(
      [](const Key4& /*key*/, Value value, uint8_t mark) { EXPECT_EQ(mark, value % 251); });
}

TEST(ElasticTable, GrowsAndShrinksBack) {
  Reclaimer reclaimer;
  ElasticTable<Key4, 3> table(reclaimer, BestIsa());
  const size_t empty = table.Read().bytes();
  for (Value i = 1; i <= 50'000; ++i) table.Put(NthFlow<Ipv4>(i), i);
  for (Value i = 1; i <= 50'000; ++i) {
    ASSERT_EQ(table.Read().Find(NthFlow<Ipv4>(i)), i);
    table.Erase(NthFlow<Ipv4>(i));
  }
  EXPECT_EQ(table.Read().bytes(), empty);
}

}  // namespace
}  // namespace roost::cuckoo
