// Real threads against the writer. CI runs these under ThreadSanitizer too.
#include <atomic>
#include <functional>
#include <thread>

#include "lib/classify/rule_set.h"
#include "lib/route/fib.h"
#include "lib/synthetic/generate.h"
#include "lib/track/connection_table.h"
#include "tests/unit/support.h"

namespace roost {
namespace {

// ThreadSanitizer does not see a vector kernel's loads, and so not that one of them acquires a
// node.
std::vector<Isa> IsasToWatch() {
#ifdef __has_feature
#if __has_feature(thread_sanitizer)
  return {Isa::kPortable};
#endif
#endif
  return SupportedIsas();
}

// Two threads that call `read` over and over, and are quiescent between calls.
class Readers : public GracePeriods {
 public:
  ~Readers() override { Stop(); }

  // `read` returns how many wrong answers it saw.
  void Run(const std::function<int(Random&)>& read) {
    for (size_t i = 0; i < threads_.size(); ++i) {
      threads_[i] = std::jthread([this, i, read](const std::stop_token& stop) {
        for (Random random(i); !stop.stop_requested();) {
          seen_[i] = period_.load();
          if (const int wrong = read(random); wrong != 0) wrong_ += wrong;
          rounds_.fetch_add(1, std::memory_order_relaxed);
        }
      });
    }
  }

  void Stop() { threads_ = {}; }
  int wrong() const { return wrong_; }
  uint64_t rounds() const { return rounds_.load(std::memory_order_relaxed); }

  uint64_t Start() override { return ++period_; }
  bool HasElapsed(uint64_t token) override { return seen_[0] >= token && seen_[1] >= token; }

 private:
  std::atomic<uint64_t> period_ = 0;
  std::array<std::atomic<uint64_t>, 2> seen_{};
  std::atomic<int> wrong_ = 0;
  std::atomic<uint64_t> rounds_ = 0;
  std::array<std::jthread, 2> threads_;
};

// Churns a small table at 95% of the load at which it first refuses, while readers check the keys
// that stay. Returns their wrong answers.
template <typename Family, typename Memory>
int ChurnTable(const cuckoo::Options& options, int steps) {
  using Key = FlowKey<Family>;
  constexpr uint32_t kFixed = 64;
  constexpr uint32_t kChurning = 24;
  cuckoo::Table<Key, 3, cuckoo::ProductHash<Key>, Memory> table(32, 1, options);
  std::vector<Key> fixed;
  for (uint32_t i = 0; i < kFixed; ++i)
    table.Put(fixed.emplace_back(synthetic::NthFlow<Family>(i)), i + 1);

  Readers readers;
  readers.Run([&](Random& random) {
    const uint32_t first = random.Below(kFixed - kBurst + 1);
    cuckoo::Value values[kBurst];
    table.Lookup({&fixed[first], kBurst}, values);
    int wrong = 0;
    for (uint32_t i = 0; i < kBurst; ++i) wrong += values[i] % 256 != first + i + 1;
    return wrong;
  });
  for (int i = 0; (i < steps || readers.rounds() < 1000) && readers.wrong() == 0; ++i) {
    table.Put(synthetic::NthFlow<Family>(kFixed + kChurning + i), 255);
    table.Erase(synthetic::NthFlow<Family>(kFixed + i));
    table.Put(fixed[i % kFixed], i * 256U + i % kFixed + 1);
    table.DrainStash();
  }
  readers.Stop();
  return readers.wrong();
}

template <typename Family>
class ConcurrencyTest : public testing::Test {};
TYPED_TEST_SUITE(ConcurrencyTest, Families);

TYPED_TEST(ConcurrencyTest, TableReadersSeeNoMissAndNoTornValue) {
  for (const cuckoo::Options& options : EveryWayToLookUp()) {
    EXPECT_EQ((ChurnTable<TypeParam, cuckoo::SharedMemory>(options, 60'000)), 0)
        << ToString(options.isa) << ", tags " << options.tags;
  }
}

TEST(Concurrency, TheSameChurnFindsAReaderThatDoesNotRecheck) {
  for (const bool tags : {false, true})
    EXPECT_GT(
        (ChurnTable<Ipv4, UncheckedMemory>({.isa = Isa::kPortable, .tags = tags}, 50'000'000)), 0);
}

// Readers answer the connections that the writer is about to evict. Each that they have answered
// must stay, until the writer removes it outright.
TYPED_TEST(ConcurrencyTest, AConnectionThatAReaderHasAnsweredIsNeverEvicted) {
  constexpr uint32_t kCapacity = 8;
  Readers readers;
  Reclaimer reclaimer(&readers);
  track::Counts counts;
  balance::PathLoads loads;
  track::ConnectionTable<TypeParam> table(reclaimer, kCapacity, counts, loads);
  const track::Moment moment = {};
  const track::Moment later = {3 * track::kTicksPerSecond};  // It assures what has been answered.
  const auto packet = [](uint32_t flow, uint8_t side) {
    track::Tuple<TypeParam> tuple = {synthetic::NthFlow<TypeParam>(flow), side};
    tuple.key.protocol = protocol::kUdp;
    return tuple;
  };
  std::atomic<uint32_t> newest = 0;
  std::atomic<uint32_t> answered = 0;
  readers.Run([&](Random& random) {
    const track::Tuple<TypeParam> answer = packet(newest - random.Below(kCapacity), 1);
    const uint64_t digest = table.Digest(answer.key);
    table.Follow(answer, digest, moment);
    const track::Finding first = table.Follow(answer, digest, later);
    if (!first.after.Has(track::State::kAssured)) return 0;
    const bool stays = table.Follow(answer, digest, later).state == PacketState::kEstablished;
    // The writer removes a connection only after it has set this.
    if (!stays && table.record(first.number).verdicts[1] == 0) return 1;
    ++answered;
    return 0;
  });
  for (uint32_t flow = 1; (counts.evicted < 100'000 || answered < 1000) && readers.wrong() == 0;
       ++flow) {
    while (!table.IsReadyFor(1)) std::this_thread::yield();
    const track::Tuple<TypeParam> opener = packet(flow, 0);
    if (table.Open(opener, table.Digest(opener.key), moment)) newest = flow;
    const uint32_t old = table.Find(packet(flow - 2 * kCapacity, 0).key);
    if (old == 0) continue;
    table.record(old).verdicts[1] = 1;
    table.EndConnection(old);
  }
  readers.Stop();
  EXPECT_EQ(readers.wrong(), 0);
}

// Workers close connections while the writer looks for closed ones.
TEST(Concurrency, EachConnectionThatClosesMakesRoom) {
  constexpr uint32_t kCapacity = 300;
  Readers readers;
  Reclaimer reclaimer(&readers);
  track::Counts counts;
  balance::PathLoads loads;
  track::ConnectionTable<Ipv4> table(reclaimer, kCapacity, counts, loads);
  const track::Moment moment = {};
  const auto segment = [](uint32_t flow, uint8_t side, track::Event event) {
    return track::Tuple<Ipv4>{
        {Address<Ipv4>::FromNumber(flow), {}, 1, 2, protocol::kTcp}, side, event, {9, 9, 9}};
  };
  const auto follow = [&](const track::Tuple<Ipv4>& packet) {
    table.Follow(packet, table.Digest(packet.key), moment);
  };
  std::atomic<uint32_t> assured = 0;
  std::atomic<uint32_t> closed = 0;
  readers.Run([&](Random& /*random*/) {
    uint32_t next = closed;
    if (next < assured && closed.compare_exchange_strong(next, next + 1))
      follow(segment(next, 0, track::Event::kReset));
    return 0;
  });
  for (uint32_t flow = 0; flow < 10'000; assured = ++flow) {
    const track::Tuple<Ipv4> opener = segment(flow, 0, track::Event::kData);
    // It would wait for ever if the writer lost sight of closed ones.
    while (!table.IsReadyFor(1) || !table.Open(opener, table.Digest(opener.key), moment))
      std::this_thread::yield();
    follow(segment(flow, 1, track::Event::kData));
  }
  readers.Stop();
  EXPECT_EQ(counts.evicted, 10'000 - kCapacity);
  for (uint32_t flow = closed; flow < assured; ++flow)
    EXPECT_NE(table.Find(segment(flow, 0, track::Event::kData).key), 0);
}

// Some hosts stay, and those between them come and go.
TYPED_TEST(ConcurrencyTest, SetReadersSeeWhatStaysAndNothingThatWasNeverThere) {
  constexpr uint32_t kHosts = 300;
  Readers readers;
  Reclaimer reclaimer(&readers);
  PrefixSet<TypeParam> set(reclaimer, IsasToWatch().back());
  const auto change = [&](uint32_t number, Expiry expiry) {
    Pacer pacer;
    set.Draft({Address<TypeParam>::FromNumber(number), TypeParam::kBits}, expiry);
    set.Build(false, pacer).RunNow();
    set.Commit();
    set.Settle(pacer).RunNow();
    reclaimer.Poll();
  };
  for (uint32_t i = 0; i < kHosts; ++i) change(8 * i, kNever);
  readers.Run([&](Random& random) {
    typename Membership<TypeParam>::Search search = {.count = kBurst};
    for (size_t i = 0; i < kBurst; ++i) search.addresses[i] = 8 * random.Below(kHosts) + i % 2;
    set.Read().Start(search);
    Membership<TypeParam>::Advance(search);
    return std::popcount(Membership<TypeParam>::Finish(search) ^ 0x55555555);
  });
  for (uint32_t i = 0; i < 10'000 || readers.rounds() < 1000; ++i)
    change(8 * (i % kHosts) + 4, i / kHosts % 2 == 0 ? kNever : kNotThere);
  readers.Stop();
  EXPECT_EQ(readers.wrong(), 0);
}

TEST(Concurrency, WorkersTogetherTakeExactlyTheBurst) {
  for (const bool per_source : {false, true}) {
    Limiter limiter({1'000'000, false, 100'000, per_source}, 2);
    Pacer pacer;
    limiter.Reserve(pacer).RunNow();
    const Limiter::Time now = std::chrono::steady_clock::now();
    const auto offer = [&](size_t worker) {
      const FlowKey<Ipv4> key = {};
      const uint16_t size = 64;
      for (int i = 0; i < 150'000; ++i) limiter.Police(worker, 1, &key, &size, now);
    };
    std::array{std::jthread(offer, 0), std::jthread(offer, 1)}[0].join();
    EXPECT_EQ(limiter.dropped().packets, 200'000);
  }
}

template <typename Family>
void SetAside(Fib<Family>& fib, const Prefix<Family>& prefix, GroupId group) {
  Pacer at_once;
  fib.Begin(at_once).RunNow();
  fib.SetDraft(prefix, group);
  fib.Build(at_once).RunNow();
  fib.Commit();
  fib.Settle(at_once).RunNow();
}

// A route's group is its length plus one. The longest routes stay, and shorter ones come and go.
TYPED_TEST(ConcurrencyTest, RouteReadersAlwaysSeeTheRoutesThatStay) {
  for (const Isa isa : IsasToWatch()) {
    Readers readers;
    Reclaimer reclaimer(&readers);
    Fib<TypeParam> fib(reclaimer, isa);
    Random random(1);
    std::vector<Address<TypeParam>> addresses;
    std::vector<int> lengths;
    for (size_t i = 0; i < kBurst; ++i) {
      addresses.push_back(synthetic::AnyAddress<TypeParam>(random));
      addresses[i].bytes[0] = i;
      lengths.push_back(16 + random.Below(TypeParam::kBits - 15));
      fib.Set(Prefix<TypeParam>::Of(addresses[i], lengths[i]), lengths[i] + 1);
    }
    readers.Run([&](Random& /*random*/) {
      GroupId groups[kBurst];
      fib.Lookup(addresses, groups);
      int wrong = 0;
      for (size_t i = 0; i < kBurst; ++i) wrong += groups[i] != lengths[i] + 1;
      return wrong;
    });
    for (int step = 0; step < 20'000 || readers.rounds() < 1000; ++step) {
      const size_t i = random.Below(kBurst);
      Address<TypeParam> near = addresses[i];
      const int length = 14 + random.Below(TypeParam::kBits - 13);
      if (length >= lengths[i])
        near = Address<TypeParam>::FromNumber(
            near.number() ^ (typename TypeParam::Number{1} << (TypeParam::kBits - lengths[i])));
      const auto prefix = Prefix<TypeParam>::Of(near, length);
      const GroupId group = random.Below(2) == 0 ? kNoRoute : 1000 + step % 100;
      if (step % 5000 == 0) {
        SetAside(fib, prefix, group);
      } else {
        fib.Set(prefix, group);
      }
      reclaimer.Poll();
    }
    readers.Stop();
    EXPECT_EQ(readers.wrong(), 0) << ToString(isa);
  }
}

// Every other /24 has a longer route beside the address, so that for IPv6 a child displaces it.
TYPED_TEST(ConcurrencyTest, ARouteThatChangesInPlaceShowsOneOfItsGroups) {
  for (const Isa isa : IsasToWatch()) {
    Readers readers;
    Reclaimer reclaimer(&readers);
    Fib<TypeParam> fib(reclaimer, isa);
    std::vector<Address<TypeParam>> addresses(kBurst);
    for (size_t i = 0; i < kBurst; ++i) {
      addresses[i].bytes = {32, 1, static_cast<uint8_t>(i), static_cast<uint8_t>(8 * i)};
      fib.Set(Prefix<TypeParam>::Of(addresses[i], 24), 2 * i + 2);
      Address<TypeParam> beside = addresses[i];
      ++beside.bytes[3];
      if (i % 2 == 0) fib.Set(Prefix<TypeParam>::Of(beside, 32), 1);
    }
    readers.Run([&](Random& /*random*/) {
      GroupId groups[kBurst];
      fib.Lookup(addresses, groups);
      int wrong = 0;
      for (size_t i = 0; i < kBurst; ++i) wrong += groups[i] / 2U != i + 1;
      return wrong;
    });
    Random random(1);
    for (int step = 0; step < 20'000 || readers.rounds() < 1000; ++step, reclaimer.Poll()) {
      const size_t i = random.Below(kBurst);
      fib.Set(Prefix<TypeParam>::Of(addresses[i], 24), 2 * i + 2 + random.Below(2));
    }
    readers.Stop();
    EXPECT_EQ(readers.wrong(), 0) << ToString(isa);
  }
}

TYPED_TEST(ConcurrencyTest, RuleReadersAlwaysSeeTheRulesThatStay) {
  Readers readers;
  Reclaimer reclaimer(&readers);
  Random random(1);
  const std::vector<StoredRule> rules = synthetic::FirewallLikeRules<TypeParam>(2000, random);
  Pacer pacer;
  const std::deque<StoredRule> all(rules.begin(), rules.end());
  const auto set = RuleSet::Build(reclaimer, IsasToWatch().back(), 1, all, pacer).RunNow();
  std::vector<FlowKey<TypeParam>> keys;
  keys.reserve(kBurst);
  for (size_t i = 0; i < kBurst; ++i)
    keys.push_back(synthetic::FlowIn<TypeParam>(rules[i].match, random));
  const std::vector<PacketTraits> traits(kBurst, {.flags = PacketTraits::kHasPorts});

  readers.Run([&](Random& /*random*/) {
    RuleMatch matches[kBurst];
    set->Classify<TypeParam>(keys, traits.data(), matches);
    int wrong = 0;
    for (size_t i = 0; i < kBurst; ++i) {
      wrong += SlotOf(matches[i]) == kNoRule || set->rule(SlotOf(matches[i])).priority > i + 1;
    }
    return wrong;
  });
  for (int changes = 0; changes < 3000; reclaimer.Poll()) {
    // The daemon waits for its readers after every change.
    if (changes % 16 == 0) {
      for (const auto ticket = reclaimer.Issue(); !reclaimer.IsSafe(ticket);) reclaimer.Poll();
    }
    ASSERT_TRUE(set->ReserveRoom());
    StoredRule rule = rules[random.Below(kBurst)];
    rule.priority = kBurst + 1 + random.Below(rules.size() - kBurst);
    set->Remove(rule.priority);
    set->Add(rule);
    ++changes;
  }
  readers.Stop();
  EXPECT_EQ(readers.wrong(), 0);
}

// Both readers meet each new flow at about the same time, and each offers the path that it chose.
TEST(Concurrency, RacingWorkersGiveAFlowOnePathAndCountItOnce) {
  constexpr uint32_t kFlows = 40'000;
  constexpr PinPath kPaths = 8;
  Readers readers;
  Reclaimer reclaimer(&readers);
  NextHopTable next_hops(reclaimer, Isa::kPortable, 16, 1);
  std::vector<WeightedPath> each;
  for (PinPath pin = 1; pin <= kPaths; ++pin) {
    next_hops.SetLink(pin, true);
    each.push_back({{Forwarding::kOnLink, pin}, pin, 1, pin, pin});
  }
  const Paths paths(each);
  track::Counts counts;
  const auto tables = std::make_unique<track::Tables>(reclaimer, kFlows, counts);
  track::ConnectionTable<Ipv4>& table = tables->connections.v4;
  const auto packet = [](uint32_t flow) {
    return track::Tuple<Ipv4>{{Address<Ipv4>::FromNumber(flow)}};
  };
  for (uint32_t flow = 0; flow < kFlows; ++flow)
    ASSERT_TRUE(table.Open(packet(flow), table.Digest(packet(flow).key), {}, track::Purpose::kPin));

  std::vector<std::atomic<PinPath>> first_paths(kFlows);
  std::atomic<uint32_t> newest = 0;
  const auto moves = [&](uint32_t flow) {
    track::Finding finding;
    do {
      finding =
          table.Examine(packet(flow), table.Digest(packet(flow).key), {}, track::Purpose::kPin);
      if (finding.after.paths[0] == 0)
        finding.after.paths[0] = LighterOfTwo(next_hops, paths, tables->loads, flow)->pin;
    } while (!table.Apply(finding, 0));
    const PinPath path = finding.after.paths[0];
    const PinPath before = first_paths[flow].exchange(path, std::memory_order_relaxed);
    return before != 0 && before != path ? 1 : 0;
  };
  readers.Run([&](Random& random) {
    uint32_t flow = newest.load(std::memory_order_relaxed);
    const int wrong = moves(std::min(flow, kFlows - 1)) + moves(random.Below(std::max(flow, 1U)));
    newest.compare_exchange_strong(flow, std::min(flow + 1, kFlows), std::memory_order_relaxed);
    return wrong;
  });
  while (newest != kFlows) std::this_thread::yield();
  readers.Stop();
  EXPECT_EQ(readers.wrong(), 0);
  for (PinPath pin = 1; pin <= kPaths; ++pin) {
    EXPECT_EQ(tables->loads.flows(pin),
              std::ranges::count_if(first_paths, [&](const auto& path) { return path == pin; }));
    EXPECT_LE(tables->loads.flows(pin), kFlows / kPaths + 5);
  }
}

// All datagrams here share one set, which both readers overwrite.
TEST(Concurrency, NoFragmentFindsWhatAnotherDatagramsFirstShowed) {
  const track::FragmentTable table;
  const auto first_of = [](uint16_t number) {
    return track::FirstFragment{.source_port = number, .connection = number, .length = number};
  };
  std::atomic<uint32_t> found = 0;
  Readers readers;
  readers.Run([&](Random& random) {
    const uint16_t put = random.Below(6);
    const uint16_t wanted = random.Below(6);
    table.Put(uint64_t{put} << 32, first_of(put));
    const std::optional<track::FirstFragment> first = table.Find(uint64_t{wanted} << 32, 0);
    if (first) ++found;
    return first && first != first_of(wanted) ? 1 : 0;
  });
  while (found < 200'000 && readers.wrong() == 0) std::this_thread::yield();
  readers.Stop();
  EXPECT_EQ(readers.wrong(), 0);
}

class StalledReader : public GracePeriods {
 public:
  uint64_t Start() override { return 0; }
  bool HasElapsed(uint64_t /*token*/) override { return !stalled; }

  bool stalled = true;
};

TEST(Reclaimer, ACommittedRouteTableKeepsWhatAStalledReaderMayHold) {
  StalledReader reader;
  Reclaimer reclaimer(&reader);
  Fib<Ipv4> fib(reclaimer, BestIsa());
  const auto prefix = Prefix<Ipv4>::Of({}, 22);
  SetAside(fib, prefix, 1);
  // With a longer route inside, no change is made in place.
  SetAside(fib, Prefix<Ipv4>::Of(prefix.Last(), 24), 10);
  Fib<Ipv4>::Search search;
  fib.Start(fib.Read(), {&prefix.address, 1}, search);
  Fib<Ipv4>::Advance({&prefix.address, 1}, search);
  for (GroupId group = 2; group < 10; ++group, reclaimer.Poll()) {
    fib.Set(prefix, group);
    GroupId seen = kNoRoute;
    Fib<Ipv4>::Finish({&prefix.address, 1}, search, &seen);
    ASSERT_EQ(seen, 1);
  }
}

TEST(Reclaimer, ABatchPublishesOnceAndFreesNothingThatTheRootStillHolds) {
  Reclaimer reclaimer;
  Published<int> one(reclaimer, std::make_unique<int>(1));
  Published<int> other(reclaimer, std::make_unique<int>(1));
  std::vector<int> sums;
  reclaimer.SetRoot([&] { sums.push_back(*one + *other); });
  std::weak_ptr<const int> old;
  reclaimer.Batch([&] {
    old = one.Replace(std::make_unique<int>(10));
    reclaimer.Poll();
    EXPECT_FALSE(old.expired());
    other.Replace(std::make_unique<int>(10));
  });
  reclaimer.Poll();
  EXPECT_TRUE(old.expired());
  one.Replace(std::make_unique<int>(100));
  EXPECT_EQ(sums, (std::vector{20, 110}));
}

TEST(Reclaimer, AStalledReaderDelaysReuseAndNothingElse) {
  StalledReader reader;
  Reclaimer reclaimer(&reader);
  IdPool pool(reclaimer, 0, 100);
  auto object = std::make_shared<int>();
  reclaimer.Retire(object);
  for (int i = 0; i < 100; ++i) pool.Release(pool.Take().value());
  reclaimer.Poll();
  EXPECT_FALSE(pool.Take());
  EXPECT_EQ(object.use_count(), 2);

  reader.stalled = false;
  reclaimer.Poll();
  EXPECT_EQ(object.use_count(), 1);
  for (int i = 0; i < 100; ++i) EXPECT_TRUE(pool.Take());
}

}  // namespace
}  // namespace roost
