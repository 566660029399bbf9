#include "lib/cuckoo/table.h"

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
  for (const Isa isa : SupportedIsas()) {
    for (const Placement placement : {Placement::kBreadthFirst, Placement::kRandomWalk}) {
      FlowTable<TypeParam> table(100, 1, {.isa = isa, .placement = placement});
      std::unordered_map<uint64_t, Value> model;
      Random random(2);
      for (Value step = 1; step < 20'000; ++step) {
        const uint64_t number = random.Below(440);
        if (random.Below(3) == 0) {
          ASSERT_EQ(table.Erase(NthFlow<TypeParam>(number)), model[number]);
          model[number] = kAbsent;
          if (step % 32 == 0) table.DrainStash();
        } else if (table.Put(NthFlow<TypeParam>(number), step) != PutResult::kRefused) {
          model[number] = step;
        }
        const size_t count = 1 + random.Below(kBurst);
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

TYPED_TEST(TableTest, EveryBitOfAKeyCountsInEverySlot) {
  for (const Isa isa : SupportedIsas()) {
    FlowTable<TypeParam> table(1, 1, {.isa = isa});
    for (uint32_t slot = 0; slot < kFlowSlots; ++slot)
      table.Put(NthFlow<TypeParam>(slot), slot + 1);
    for (uint32_t slot = 0; slot < kFlowSlots; ++slot) {
      for (size_t bit = 0; bit < 8 * FlowKey<TypeParam>::kBytes; ++bit) {
        auto key = NthFlow<TypeParam>(slot);
        ASSERT_EQ(table.Find(key), slot + 1);
        reinterpret_cast<uint8_t*>(&key)[bit / 8] ^= 1 << bit % 8;
        ASSERT_EQ(table.Find(key), kAbsent) << ToString(isa) << " bit " << bit;
      }
    }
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
  static uint32_t Load(const uint32_t& word) {
    touched.insert(&word);
    return word;
  }
  static void Prefetch(const void* line) { touched.insert(line); }

  static inline std::set<const void*> touched;
};

TEST(Table, ALookupTouchesTwoBucketsAndTheStashOnlyWhileItIsInUse) {
  Table<Key4, 3, Tabulation<Key4>, TracedMemory> table(1000, 1, {.isa = Isa::kPortable});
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

TEST(Table, MarksFollowTheirEntries) {
  FlowTable<Ipv4> table(300, 1, {.marks = true});
  for (Value i = 1; i <= 830; ++i) {
    table.Put(NthFlow<Ipv4>(i), i);
    table.Mark(NthFlow<Ipv4>(i), i % 251);
  }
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
