// Runs the real reader against every interleaving with a recorded run of the real writer.
//
// Readers store nothing, so the writer's stores are the same in every interleaving, and an
// interleaving is a choice, for each load, of how many stores precede it. Only choices that give
// the load another value can differ in result, and the earliest of equal choices leaves most
// freedom to later loads, so trying those is exhaustive. x86 orders stores with stores and loads
// with loads, so with one writer that reads only its own stores these are all the behaviours that
// it has.
#include <functional>
#include <map>
#include <set>
#include <vector>

#include "lib/cuckoo/table.h"
#include "lib/synthetic/generate.h"
#include "tests/unit/support.h"

namespace roost::cuckoo {
namespace {

enum class Sabotage : uint8_t {
  kNothing,
  kNoRecheck,
  kNoVersion,
  kNoEpoch,
  kVacateFirst,
  kNoDepartures,
  kNoCountInMove
};

struct Schedule {
  struct Write {
    size_t time;
    uint32_t value;
  };

  uint32_t Load(const uint32_t& word) {
    const auto found = history.find(&word);
    if (!replaying || found == history.end()) return word;
    const std::vector<Write>& writes = found->second;
    size_t current = 0;
    while (current + 1 < writes.size() && writes[current + 1].time <= now) ++current;
    std::vector<size_t> choices;
    std::set<uint32_t> values;
    for (size_t i = current; i < writes.size(); ++i) {
      const bool visible = i + 1 == writes.size() || writes[i + 1].time != writes[i].time;
      if (visible && values.insert(writes[i].value).second) choices.push_back(i);
    }
    if (depth == path.size()) path.emplace_back(0, choices.size());
    const Write& seen = writes[choices[path[depth++].first]];
    now = std::max(now, seen.time);
    return seen.value;
  }

  void Store(uint32_t& word, uint32_t value) {
    if (recording) {
      if (!history.contains(&word)) history[&word].push_back({0, word});
      history[&word].push_back({reader_sleeps ? clock : ++clock, value});
    }
    word = value;
  }

  bool NextPath() {
    while (!path.empty() && ++path.back().first == path.back().second) path.pop_back();
    depth = now = 0;
    return !path.empty();
  }

  Sabotage sabotage = Sabotage::kNothing;
  const uint32_t* departures = nullptr;
  bool recording = false;
  bool reader_sleeps = false;  // Stores follow the one before them with no load in between.
  bool replaying = false;
  std::map<const uint32_t*, std::vector<Write>> history;
  size_t clock = 0;
  std::vector<std::pair<size_t, size_t>>
      path;  // The choice made at each load, and how many it had.
  size_t depth = 0;
  size_t now = 0;
  const void* buckets_begin = nullptr;
  const void* buckets_end = nullptr;
};

Schedule schedule;

struct ScheduledMemory : SharedMemory {
  static uint32_t Load(const uint32_t& word) { return schedule.Load(word); }
  static void Store(uint32_t& word, uint32_t value) { schedule.Store(word, value); }

  static bool Unchanged(const uint32_t& word, uint32_t seen) {
    const bool is_epoch = &word < schedule.buckets_begin || &word >= schedule.buckets_end;
    if (schedule.sabotage == (is_epoch ? Sabotage::kNoEpoch : Sabotage::kNoRecheck)) return true;
    const bool no_version = schedule.sabotage == Sabotage::kNoVersion && !is_epoch;
    return ((Load(word) ^ seen) & (no_version ? ~state::kVersion : ~0U)) == 0;
  }

  // The count of departures, which here stays within its low word.
  static uint64_t Load(const uint64_t& count) {
    return Load(reinterpret_cast<const uint32_t&>(count));
  }
  static void Store(uint64_t& count, uint64_t value) {
    schedule.departures = reinterpret_cast<uint32_t*>(&count);
    schedule.Store(reinterpret_cast<uint32_t&>(count), value);
  }
  static bool Unchanged(const uint64_t& count, uint64_t seen) {
    const bool unchanged = schedule.sabotage == Sabotage::kNoDepartures || Load(count) == seen;
    // What follows goes by the buckets, and the runs without tags try all of that.
    schedule.now = schedule.clock;
    return unchanged;
  }
};

using Key = FlowKey<Ipv4>;

// A key names its own buckets, of sixteen, and its tag.
struct StatedHash {
  explicit StatedHash(uint64_t /*seed*/) {}
  uint64_t operator()(const Key& key) const {
    return uint64_t{key.source.bytes[0]} << 28 | uint64_t{key.source.bytes[1]} << 60 |
           key.source.bytes[3] % 100;
  }
};

Key KeyOf(uint8_t first, uint8_t second, uint8_t name) {
  return {{{first, second, 0, name}}, {{name, name, name, name}}, name, name, name};
}

template <int Slots>
using ScheduledTable = Table<Key, Slots, StatedHash, ScheduledMemory>;

// Every result that a lookup of `key` can have while `write` runs.
template <int Slots>
std::set<Value> Results(bool tags, Sabotage sabotage, const Key& key,
                        const std::function<void(ScheduledTable<Slots>&)>& prepare,
                        const std::function<void(ScheduledTable<Slots>&)>& write) {
  schedule = {sabotage};
  ScheduledTable<Slots> table(16, 0, {.isa = Isa::kPortable, .tags = tags});
  schedule.buckets_begin = &table.bucket(0);
  schedule.buckets_end = &table.bucket(0) + table.all_buckets();
  prepare(table);
  schedule.recording = true;
  write(table);
  if (sabotage == Sabotage::kVacateFirst) {
    // Each store that frees a slot takes effect before all that fill one.
    for (size_t i = 0; i < 16; ++i) {
      auto& writes = schedule.history[&table.bucket(i).state];
      if (writes.size() > 1 && (writes[0].value & ~writes[1].value & state::kValid) != 0)
        writes[1].time = 1;
      if (writes.empty()) schedule.history.erase(&table.bucket(i).state);
    }
  }
  if (sabotage == Sabotage::kNoCountInMove) {
    // Of each move's two counts, the first takes effect only with the second.
    auto& writes = schedule.history.at(schedule.departures);
    for (size_t i = 1; i + 1 < writes.size(); i += 2) writes[i].time = writes[i + 1].time;
  }
  schedule.replaying = true;
  std::set<Value> results;
  do {
    results.insert(table.Find(key));
  } while (schedule.NextPath());
  schedule = {};
  return results;
}

// Buckets 0 to 2 are full, and an insert at 0 moves three entries along: one from its first bucket
// to its second, one from its second to its first, and one more from first to second.
const Key kChain[] = {KeyOf(0, 1, 1), KeyOf(2, 1, 2), KeyOf(2, 3, 3)};

std::set<Value> ResultsDuringChain(bool tags, Sabotage sabotage, const Key& key) {
  return Results<2>(
      tags, sabotage, key,
      [](auto& table) {
        for (const uint8_t bucket : {0, 1, 2}) table.Put(KeyOf(bucket, bucket, 10), 10);
        table.Put(kChain[2], 3);
        table.Put(kChain[1], 2);
        table.Put(kChain[0], 1);
      },
      [](auto& table) {
        ASSERT_EQ(table.Put(KeyOf(0, 0, 4), 4), PutResult::kInserted);
        ASSERT_EQ(table.moves().most, 3);
      });
}

TEST(Interleavings, AMoveChainHidesNoKeyAndTearsNoValue) {
  for (const bool tags : {false, true}) {
    for (Value i = 0; i < 3; ++i)
      EXPECT_EQ(ResultsDuringChain(tags, Sabotage::kNothing, kChain[i]), std::set{i + 1});
    EXPECT_EQ(ResultsDuringChain(tags, Sabotage::kNothing, KeyOf(1, 1, 10)), std::set<Value>{10});
    EXPECT_EQ(ResultsDuringChain(tags, Sabotage::kNothing, KeyOf(0, 1, 9)), std::set{kAbsent});
    EXPECT_EQ(ResultsDuringChain(tags, Sabotage::kNothing, KeyOf(0, 0, 4)),
              (std::set<Value>{kAbsent, 4}));
  }
  // It has the tag of kChain[1].
  EXPECT_EQ(ResultsDuringChain(true, Sabotage::kNothing, KeyOf(2, 1, 102)), std::set{kAbsent});
}

TEST(Interleavings, WithoutTheCountOfDeparturesTagsMissAKey) {
  EXPECT_TRUE(ResultsDuringChain(true, Sabotage::kNoDepartures, kChain[1]).contains(kAbsent));
  EXPECT_TRUE(ResultsDuringChain(true, Sabotage::kNoCountInMove, kChain[1]).contains(kAbsent));
}

TEST(Interleavings, WithoutTheRecheckAKeyIsMissedAndAValueTorn) {
  const std::set<Value> results = ResultsDuringChain(false, Sabotage::kNoRecheck, kChain[1]);
  EXPECT_TRUE(results.contains(kAbsent));
  EXPECT_TRUE(results.contains(1));
}

TEST(Interleavings, IfAnEntryLeavesBeforeItArrivesItIsMissed) {
  EXPECT_TRUE(ResultsDuringChain(false, Sabotage::kVacateFirst, kChain[1]).contains(kAbsent));
}

// The key leaves its slot `rounds` times, and then another key takes it.
std::set<Value> ResultsDuringReuse(Sabotage sabotage, int rounds) {
  const Key key = KeyOf(0, 0, 1);
  const Key other = KeyOf(0, 0, 2);
  return Results<1>(
      false, sabotage, key, [&](auto& table) { table.Put(key, 1); },
      [&](auto& table) {
        table.Erase(key);
        schedule.reader_sleeps = true;
        for (int i = 1; i < rounds; ++i) {
          table.Put(key, 1);
          table.Erase(key);
        }
        schedule.reader_sleeps = false;
        table.Put(other, 2);
      });
}

TEST(Interleavings, AReusedSlotLendsNoValueUnlessTheVersionIsIgnored) {
  EXPECT_EQ(ResultsDuringReuse(Sabotage::kNothing, 1), (std::set<Value>{kAbsent, 1}));
  EXPECT_TRUE(ResultsDuringReuse(Sabotage::kNoVersion, 1).contains(2));
}

TEST(Interleavings, ASlotThatAKeyReturnsToLendsNoValueUnlessDeparturesAreIgnored) {
  const Key key = KeyOf(0, 0, 1);
  const auto results = [&](bool tags, Sabotage sabotage) {
    return Results<1>(
        tags, sabotage, key, [&](auto& table) { table.Put(key, 1); },
        [&](auto& table) {
          table.Erase(key);
          table.Put(KeyOf(0, 0, 101), 2);
          table.Erase(KeyOf(0, 0, 101));
          table.Put(key, 1);
        });
  };
  EXPECT_EQ(results(false, Sabotage::kNothing), (std::set<Value>{kAbsent, 1}));
  EXPECT_EQ(results(true, Sabotage::kNothing), (std::set<Value>{kAbsent, 1}));
  EXPECT_TRUE(results(true, Sabotage::kNoDepartures).contains(2));
}

TEST(Interleavings, AVersionThatWrapsFoolsNoReaderUnlessTheEpochIsIgnored) {
  EXPECT_EQ(ResultsDuringReuse(Sabotage::kNothing, 128), (std::set<Value>{kAbsent, 1}));
  EXPECT_TRUE(ResultsDuringReuse(Sabotage::kNoEpoch, 128).contains(2));
}

std::set<Value> ResultsDuringDrain(bool tags, Sabotage sabotage) {
  return Results<1>(
      tags, sabotage, KeyOf(0, 1, 3),
      [](auto& table) {
        table.Put(KeyOf(0, 0, 1), 1);
        table.Put(KeyOf(1, 1, 2), 2);
        table.Put(KeyOf(0, 1, 3), 3);
        ASSERT_EQ(table.stashed(), 1);
      },
      [](auto& table) {
        table.Erase(KeyOf(1, 1, 2));
        table.DrainStash();
        ASSERT_EQ(table.stashed(), 0);
      });
}

TEST(Interleavings, AKeyLeavingTheStashIsFoundUnlessTheEpochIsIgnored) {
  for (const bool tags : {false, true})
    EXPECT_EQ(ResultsDuringDrain(tags, Sabotage::kNothing), std::set<Value>{3});
  EXPECT_TRUE(ResultsDuringDrain(false, Sabotage::kNoEpoch).contains(kAbsent));
}

struct StoppingMemory : SharedMemory {
  template <typename Word>
  static void Store(Word& word, Word value) {
    word = value;
    if (Watch()) Watch()();
  }
  static std::function<void()>& Watch() {
    static std::function<void()> watch;
    return watch;
  }
};

// The writer stops for good after each of its stores in turn.
TEST(Interleavings, AStoppedWriterHoldsNoReaderUp) {
  for (const Options& options : EveryWayToLookUp()) {
    Table<Key, 3, ProductHash<Key>, StoppingMemory> table(20, 1, options);
    for (Value next = 1; next <= 62; ++next) {
      StoppingMemory::Watch() = [&] {
        for (Value i = 1; i < next; ++i) {
          Value values[4];
          const Key key = synthetic::NthFlow<Ipv4>(i);
          table.Lookup(std::array{key, key, key, key}, values);
          ASSERT_EQ(values[3], i);
        }
      };
      ASSERT_EQ(table.Put(synthetic::NthFlow<Ipv4>(next), next), PutResult::kInserted);
    }
    StoppingMemory::Watch() = nullptr;
    EXPECT_GT(table.moves().total, 0);
  }
}

}  // namespace
}  // namespace roost::cuckoo
