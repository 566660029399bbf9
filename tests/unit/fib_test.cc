#include "lib/route/fib.h"

#include <functional>
#include <map>
#include <set>

#include "lib/formats/routes/bgp_view.h"
#include "lib/route/next_hop_table.h"
#include "lib/route/rib.h"
#include "lib/synthetic/generate.h"
#include "tests/unit/support.h"

namespace roost {
namespace {

// Tries every length.
template <typename Family>
class NaiveRoutes {
 public:
  void Set(const Prefix<Family>& prefix, GroupId group) {
    if (group == kNoRoute) {
      by_length_[prefix.length].erase(prefix.address.bytes);
    } else {
      by_length_[prefix.length][prefix.address.bytes] = group;
    }
  }

  GroupId Lookup(const Address<Family>& address) const {
    for (int length = Family::kBits; length >= 0; --length) {
      if (by_length_[length].empty()) continue;
      const auto found = by_length_[length].find(Prefix<Family>::Of(address, length).address.bytes);
      if (found != by_length_[length].end()) return found->second;
    }
    return kNoRoute;
  }

 private:
  std::array<absl::flat_hash_map<decltype(Address<Family>::bytes), GroupId>, Family::kBits + 1>
      by_length_;
};

template <typename Family>
std::vector<Prefix<Family>> NestedPrefixes(size_t count, Random& random) {
  std::vector<Prefix<Family>> prefixes = {{synthetic::AnyAddress<Family>(random), Family::kBits}};
  while (prefixes.size() < count) {
    const auto near = synthetic::AddressIn(prefixes[random.Below(prefixes.size())], random);
    prefixes.push_back(Prefix<Family>::Of(near, 8 + random.Below(Family::kBits - 7)));
  }
  for (int length = 0; length < 8; ++length)
    prefixes.push_back(Prefix<Family>::Of(prefixes[0].address, length));
  return prefixes;
}

template <typename Family>
class FibTest : public testing::Test {
 protected:
  using P = Prefix<Family>;

  void Reset(Isa isa) {
    rib_.reset();
    fib_.emplace(reclaimer_, isa);
    rib_.emplace(*fib_, tags_, states_);
    naive_ = {};
  }
  void SetUp() override { Reset(BestIsa()); }

  void Set(const P& prefix, GroupId group) {
    if (rib_->drafting()) {
      rib_->SetDraft({prefix, 0, tag_}, group);
    } else {
      rib_->Set({prefix, 0, tag_}, group);
    }
    naive_.Set(prefix, group);
    reclaimer_.Poll();
  }

  // The first and last address of each prefix, and their outer neighbours.
  void CheckEdges(std::span<const P> prefixes, bool with_rib = true) {
    for (size_t i = 0; i < prefixes.size(); i += kBurst / 4) {
      std::vector<Address<Family>> edges;
      for (const P& prefix : prefixes.subspan(i, std::min(kBurst / 4, prefixes.size() - i))) {
        edges.insert(edges.end(), {prefix.address, prefix.Last(),
                                   Address<Family>::FromNumber(prefix.address.number() - 1),
                                   Address<Family>::FromNumber(prefix.Last().number() + 1)});
      }
      GroupId groups[kBurst];
      // In two parts, the later one first.
      const size_t split = i / (kBurst / 4) % edges.size();
      fib_->Lookup(std::span(edges).subspan(split), groups + split);
      fib_->Lookup(std::span(edges).first(split), groups);
      for (size_t j = 0; j < edges.size(); ++j) {
        ASSERT_EQ(groups[j], naive_.Lookup(edges[j])) << ToString(IpAddress(edges[j]));
        if (!with_rib) continue;
        const auto route = rib_->Match(edges[j]);
        ASSERT_EQ(route ? route->second : kNoRoute, groups[j]);
      }
    }
  }

  Reclaimer reclaimer_;
  Tags tags_;
  TagId tag_ = *tags_.Acquire("static");
  GroupStates states_;
  std::optional<Fib<Family>> fib_;
  std::optional<Rib<Family>> rib_;
  NaiveRoutes<Family> naive_;
  Random random_{1};
};
TYPED_TEST_SUITE(FibTest, Families);

TYPED_TEST(FibTest, NestedRoutesOfEveryLengthAgreeWithTheModelInEveryKernel) {
  for (const Isa isa : SupportedIsas()) {
    this->Reset(isa);
    Random& random = this->random_;
    const auto prefixes = NestedPrefixes<TypeParam>(1500, random);
    const auto change = [&] {
      for (int i = 0; i < 1500; ++i) {
        this->Set(prefixes[random.Below(prefixes.size())],
                  random.Below(3) == 0 ? kNoRoute : random.Below(kGroupIds));
      }
    };
    for (int round = 0; round < 6; ++round) {
      round % 2 == 1 ? this->rib_->Rebuild(change) : change();
      ASSERT_NO_FATAL_FAILURE(this->CheckEdges(prefixes));
    }
  }
}

// Runs `work` at the pauses, ever more rarely.
class Meanwhile : public Pacer {
 public:
  explicit Meanwhile(std::function<void()> work) : work_(std::move(work)) {}

 private:
  bool SliceIsOver() override {
    if (std::has_single_bit(++pauses_)) work_();
    return false;
  }

  std::function<void()> work_;
  uint32_t pauses_ = 0;
};

// Drafts change the routes of metric 0. Those of metric 1, and the links, change at every stage.
TYPED_TEST(FibTest, TheLiveRoutesChangeBesideADraftThatIsCommittedOrAbandoned) {
  constexpr GroupId kGroups = 6;
  Random& random = this->random_;
  Rib<TypeParam>& rib = *this->rib_;
  auto prefixes = NestedPrefixes<TypeParam>(500, random);
  std::ranges::sort(prefixes);
  prefixes.erase(std::ranges::unique(prefixes).begin(), prefixes.end());
  std::vector<GroupId> first(prefixes.size());
  std::vector<GroupId> second(prefixes.size());
  const auto check = [&] {
    size_t routes = 0;
    for (size_t i = 0; i < prefixes.size(); ++i) {
      GroupId best = kNoRoute;
      for (const GroupId group : {second[i], first[i]}) {
        routes += group != kNoRoute;
        if (group != kNoRoute && !this->states_.down[group]) best = group;
      }
      this->naive_.Set(prefixes[i], best);
    }
    EXPECT_EQ(rib.census().routes, routes);
    this->CheckEdges(prefixes);
  };
  const auto disturb = [&] {
    for (int step = 0; step < 10; ++step, this->reclaimer_.Poll()) {
      const size_t i = random.Below(prefixes.size());
      second[i] = random.Below(2) * random.Below(kGroups);
      rib.Set({prefixes[i], 1, this->tag_}, second[i]);
    }
    const GroupId group = 1 + random.Below(kGroups - 1);
    this->states_.down.flip(group);
    for (std::optional next = RouteKey<TypeParam>{}; next;)
      next = rib.Reselect(GroupSet().set(group), *next);
    check();
  };

  for (int round = 0; round < 8 && !this->HasFailure(); ++round) {
    std::vector<GroupId> drafted = first;
    Meanwhile beginning(disturb);
    rib.Begin(beginning).RunNow();
    for (size_t i = 0; i < prefixes.size(); ++i) {
      if (random.Below(2) == 0) continue;
      drafted[i] = random.Below(2) * random.Below(kGroups);
      rib.SetDraft({prefixes[i], 0, this->tag_}, drafted[i]);
      if (i % 100 == 0) disturb();
    }
    size_t differing = 0;
    for (size_t i = 0; i < prefixes.size(); ++i) differing += drafted[i] != first[i];
    size_t visited = 0;
    const auto count = [&](const auto& /*key*/, GroupId /*one*/, GroupId /*other*/) { ++visited; };
    for (std::optional next = RouteKey<TypeParam>{}; next;)
      next = rib.SomeDifferences(*next, count);
    Meanwhile building(disturb);
    Meanwhile settling(disturb);
    if (round % 4 != 1) this->fib_->Build(building).RunNow();
    disturb();
    if (round % 4 == 1 || round % 4 == 2) {
      rib.Abandon();
    } else {
      rib.Commit();
      first = drafted;
    }
    disturb();
    rib.Settle(settling, count).RunNow();
    EXPECT_EQ(visited, 2 * differing);
    disturb();
  }
}

// Neighbouring /24s with few groups, so that runs split, join and change in place.
TYPED_TEST(FibTest, DenseRoutesThatChangeTheirGroupsAgreeWithTheModel) {
  using Number = typename TypeParam::Number;
  std::vector<Prefix<TypeParam>> prefixes;
  for (uint32_t i = 0; i < 64; ++i) {
    const auto address =
        Address<TypeParam>::FromNumber(Number{0x200000 + i} << (TypeParam::kBits - 24));
    for (const int length : {24, 24, 24, 22, 28})
      prefixes.push_back(Prefix<TypeParam>::Of(address, length));
  }
  for (int step = 0; step < 2000; ++step) {
    this->Set(prefixes[this->random_.Below(prefixes.size())], this->random_.Below(4));
    ASSERT_NO_FATAL_FAILURE(this->CheckEdges(prefixes, false));
  }
}

TYPED_TEST(FibTest, RoutesAreListedInOrderFromAnyKey) {
  using Key = RouteKey<TypeParam>;
  std::set<std::tuple<typename TypeParam::Number, int, uint32_t>> model;
  const auto plain = [](const Key& key) {
    return std::tuple(key.prefix.address.number(), int{key.prefix.length}, key.metric);
  };
  Random& random = this->random_;
  for (int step = 0; step < 2000; ++step) {
    Address<TypeParam> address{};
    for (size_t i = 0; i < 3; ++i) address.bytes[i] = std::array{0, 1, 255}[random.Below(3)];
    const Key key = {Prefix<TypeParam>::Of(address, 8 * random.Below(4)), random.Below(2),
                     this->tag_};
    const bool adds = random.Below(4) == 0;
    this->rib_->Set(key, adds ? 1 : kNoRoute);
    model.erase(plain(key));
    if (adds) model.insert(plain(key));

    ASSERT_EQ(this->rib_->census().routes, model.size());
    auto wanted = model.lower_bound(plain(key));
    const auto compare = [&](const Key& listed, GroupId /*group*/) {
      EXPECT_TRUE(wanted != model.end() && plain(listed) == *wanted);
      if (wanted != model.end()) ++wanted;
      return true;
    };
    for (std::optional next = key; next;) next = this->rib_->ListSome(*next, 3, compare);
    ASSERT_TRUE(wanted == model.end());
  }
}

TYPED_TEST(FibTest, TheDefaultRouteLeavesTheLastHostAlone) {
  const auto all = Prefix<TypeParam>::Of({}, 0);
  const auto last = Prefix<TypeParam>::Of(all.Last(), TypeParam::kBits);
  this->Set(last, 1);
  this->Set(all, 2);
  EXPECT_EQ(this->fib_->Lookup(last.address), 1);
  this->CheckEdges(std::array{all, last});
}

TEST(Fib, ADefaultRouteChangesWhileADraftsChildrenAreYetToBeMade) {
  Reclaimer reclaimer;
  Pacer at_once;
  Fib<Ipv6> fib(reclaimer, BestIsa());
  Random random(1);
  std::vector<Address<Ipv6>> hosts(100'000);
  fib.Begin(at_once).RunNow();
  for (Address<Ipv6>& host : hosts)
    fib.SetDraft({host = synthetic::AnyAddress<Ipv6>(random), 128}, 1);
  fib.Set({}, 2);
  EXPECT_EQ(fib.Lookup(hosts[0]), 2);
  fib.Build(at_once).RunNow();
  fib.Commit();
  for (Address<Ipv6> host : hosts) {
    ASSERT_EQ(fib.Lookup(host), 1);
    ++host.bytes[15];
    ASSERT_EQ(fib.Lookup(host), 2);
  }
}

TEST(Fib, AScatteredHostRouteTakesOnlyItsStems) {
  constexpr size_t kHosts = 50'000;
  Reclaimer reclaimer;
  Fib<Ipv6> fib(reclaimer, BestIsa());
  const size_t before = fib.lookup_bytes();
  Random random(1);
  const auto site = Must(ParsePrefix("2001:db8::/32")).As<Ipv6>();
  for (size_t i = 0; i < kHosts; ++i, reclaimer.Poll())
    fib.Set({synthetic::AddressIn(site, random), 128}, 1);
  EXPECT_LE(fib.lookup_bytes() - before, 110 * kHosts);
}

TYPED_TEST(FibTest, MemoryReturnsToWhereItBegan) {
  const size_t before = this->fib_->lookup_bytes();
  std::vector<Prefix<TypeParam>> prefixes;
  for (int i = 0; i < 100'000; ++i) {
    const int length = std::array{24, 25, TypeParam::kBits}[i % 3];
    this->Set(prefixes.emplace_back(
                  Prefix<TypeParam>::Of(synthetic::AnyAddress<TypeParam>(this->random_), length)),
              1);
  }
  this->CheckEdges(std::span(prefixes).first(5000));
  EXPECT_GT(this->fib_->lookup_bytes(), before);
  for (const auto& prefix : prefixes) this->Set(prefix, kNoRoute);
  EXPECT_EQ(this->fib_->lookup_bytes(), before);
}

// Runs of every number, crowded at each end and across the middle, need nodes of every size.
TYPED_TEST(FibTest, ANodeHoldsAnyNumberOfRuns) {
  for (const int stem : {24, 32, 40, 48}) {
    if (stem == TypeParam::kBits) break;
    for (const auto& [first, step] : {std::pair(0, 1), {255, -1}, {121, 1}, {3, 11}}) {
      Address<TypeParam> address = synthetic::AnyAddress<TypeParam>(this->random_);
      std::vector<Prefix<TypeParam>> prefixes;
      for (int i = 0; i < 256; ++i) {
        address.bytes[stem / 8] = first + i * step;
        this->Set(prefixes.emplace_back(Prefix<TypeParam>::Of(address, stem + 8)), 1 + i % 200);
        if (i < 36 || i == 255) {
          ASSERT_NO_FATAL_FAILURE(this->CheckEdges(prefixes));
        }
      }
    }
  }
}

// A route in every level of stems lies beside the address, and none covers it.
TYPED_TEST(FibTest, TheWorstLookupIsBounded) {
  const Address<TypeParam> address{};
  EXPECT_EQ(this->fib_->LinesRead(address), 2);
  int levels = 0;
  for (int length = 32; length <= TypeParam::kBits; length += 8, ++levels) {
    Address<TypeParam> beside = address;
    beside.bytes[length / 8 - 1] = 1;
    this->Set({beside, static_cast<uint8_t>(length)}, 1);
  }
  EXPECT_EQ(levels, TypeParam::kIsV6 ? 13 : 1);
  EXPECT_GT(this->fib_->LinesRead(address), 2 + levels);
  EXPECT_LE(this->fib_->LinesRead(address), 2 + 5 * levels);
}

TYPED_TEST(FibTest, ConnectedThenMetricThenTagWinsUnlessItIsDown) {
  const auto prefix = Prefix<TypeParam>::Of(synthetic::AnyAddress<TypeParam>(this->random_), 28);
  this->rib_->Set({Prefix<TypeParam>::Of(prefix.address, 12), 0, this->tag_}, 5);
  this->rib_->Set({prefix, 9, *this->tags_.Acquire("a")}, 4);
  this->rib_->Set({prefix, 1, *this->tags_.Acquire("z")}, 3);
  this->rib_->Set({prefix, 1, *this->tags_.Acquire("b")}, 2);
  this->rib_->Set({prefix, 99, Tags::kConnected}, 1);
  for (GroupId best = 1; best <= 5; ++best) {
    EXPECT_EQ(this->fib_->Lookup(prefix.address), best);
    EXPECT_EQ(this->rib_->Match(prefix.address)->second, best);
    this->states_.down.set(best);
    EXPECT_FALSE(this->rib_->Reselect(GroupSet().set(best), {}));
  }
  EXPECT_EQ(this->fib_->Lookup(prefix.address), kNoRoute);
}

TYPED_TEST(FibTest, ASilentGatewayGivesWayOnlyToItsOwnPrefix) {
  const auto prefix = Prefix<TypeParam>::Of(synthetic::AnyAddress<TypeParam>(this->random_), 28);
  this->rib_->Set({Prefix<TypeParam>::Of(prefix.address, 12), 0, this->tag_}, 3);
  this->rib_->Set({prefix, 9, this->tag_}, 2);
  this->rib_->Set({prefix, 1, this->tag_}, 1);
  for (const auto& [flipped, best] : {std::pair(1, 2), {2, 1}, {2, 2}, {1, 1}}) {
    this->states_.silent.flip(flipped);
    this->rib_->Reselect(GroupSet().set(flipped), {});
    EXPECT_EQ(this->fib_->Lookup(prefix.address), best);
  }
}

TYPED_TEST(FibTest, TheRealTableAndItsUpdatesAgreeWithTheModel) {
  NEED_DATA();
  std::vector<Prefix<TypeParam>> prefixes;
  for (const char* name : {"ris", "ris-updates"}) {
    const auto input = Must(
        Input::Open(DataPath(fmt::format("routes/{}-v{}.txt.xz", name, TypeParam::kIsV6 ? 6 : 4))));
    BgpView view;
    for (const RouteRecord& record : Must(ReadAllRoutes(*input, view))) {
      prefixes.push_back(record.route.prefix.As<TypeParam>());
      this->Set(prefixes.back(),
                record.kind == RouteRecord::kWithdraw ? kNoRoute : 1 + this->random_.Below(255));
    }
    std::ranges::sort(prefixes);
    prefixes.erase(std::ranges::unique(prefixes).begin(), prefixes.end());
    EXPECT_GT(prefixes.size(), 200'000);
    EXPECT_LE(this->fib_->lookup_bytes(), 12'000'000);
    ASSERT_NO_FATAL_FAILURE(this->CheckEdges(prefixes, false));
  }
}

class MultipathTest : public testing::Test {
 protected:
  static constexpr int kFlows = 100'000;

  void SetPaths(NextHopTable& table, const std::vector<int>& weights) {
    std::vector<WeightedPath> paths;
    for (InterfaceId i = 0; i < static_cast<InterfaceId>(weights.size()); ++i) {
      table.SetLink(i, true);
      paths.push_back(
          {{Forwarding::kOnLink, i}, i, 1.0F / static_cast<float>(weights[i]), Mix(i + 1)});
    }
    table.SetGroup(1, paths);
  }
  static uint32_t PathOf(const NextHopTable& table, int flow) {
    return table.Choose(1, table.HashFlow(synthetic::NthFlow<Ipv4>(flow), false)).index;
  }

  Reclaimer reclaimer_;
  NextHopTable table_{reclaimer_, BestIsa(), 8, 1};
};

TEST_F(MultipathTest, SharesFollowTheWeights) {
  SetPaths(table_, {1, 255});
  int light = 0;
  for (int flow = 0; flow < kFlows; ++flow) light += PathOf(table_, flow) == 0;
  EXPECT_NEAR(light, kFlows / 256.0, 80);
}

TEST_F(MultipathTest, OnlyTheFlowsOfALostPathMove) {
  SetPaths(table_, {1, 2, 3});
  std::vector<uint32_t> before(kFlows);
  for (int flow = 0; flow < kFlows; ++flow) before[flow] = PathOf(table_, flow);
  table_.SetLink(1, false);
  int moved_to_first = 0;
  for (int flow = 0; flow < kFlows; ++flow) {
    const uint32_t now = PathOf(table_, flow);
    ASSERT_TRUE(before[flow] == 1 ? now != 1 : now == before[flow]);
    moved_to_first += before[flow] == 1 && now == 0;
  }
  EXPECT_NEAR(moved_to_first, kFlows / 12.0, 500);
}

TEST_F(MultipathTest, TwoRoutersInARowDoNotChooseAlike) {
  NextHopTable second(reclaimer_, BestIsa(), 8, 2);
  SetPaths(table_, {1, 1});
  SetPaths(second, {1, 1});
  int alike = 0;
  for (int flow = 0; flow < kFlows; ++flow) alike += PathOf(table_, flow) == PathOf(second, flow);
  EXPECT_NEAR(alike, kFlows / 2.0, 1000);
}

}  // namespace
}  // namespace roost
