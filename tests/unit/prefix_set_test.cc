#include "lib/sets/prefix_set.h"

#include <map>

#include "lib/base/text.h"
#include "lib/synthetic/generate.h"
#include "tests/unit/support.h"

namespace roost {
namespace {

// A set beside a plain map of what it should hold.
template <typename Family>
class SetHarness {
 public:
  using Key = Prefix<Family>;
  using Number = typename Family::Number;

  explicit SetHarness(Isa isa) : set_(reclaimer_, isa) {}

  void Apply(const std::map<Key, Expiry>& changes, bool commits = true, bool at_once = false) {
    for (const auto& [prefix, expiry] : changes) {
      if (set_.Find(prefix) != expiry) set_.Draft(prefix, expiry);
    }
    set_.Build(at_once, pacer_).RunNow();
    for (const auto& [prefix, expiry] : changes) {
      if (random.Below(changes.size()) < 4) CheckAround(prefix);  // No draft shows.
    }
    if (commits) set_.Commit();
    set_.Settle(pacer_).RunNow();
    reclaimer_.Poll();
    for (const auto& [prefix, expiry] : changes) {
      if (commits) model[prefix] = expiry;
      if (commits && expiry == kNotThere) model.erase(prefix);
    }
    for (const auto& [prefix, expiry] : changes) {
      if (random.Below(changes.size()) < 20) CheckAround(prefix);
    }
    EXPECT_EQ(set_.size(), model.size());
  }

  void ExpireAt(Expiry now) {
    set_.DraftDue(now, pacer_).RunNow();
    std::vector<Key> expired;
    std::erase_if(model, [&](const auto& entry) {
      if (entry.second <= now) expired.push_back(entry.first);
      return entry.second <= now;
    });
    set_.Build(false, pacer_).RunNow();
    set_.Commit();
    set_.Settle(pacer_).RunNow();
    EXPECT_FALSE(set_.HasDue(now));
    for (const Key& prefix : std::span(expired).first(std::min<size_t>(3, expired.size())))
      CheckAround(prefix);
  }

  void CheckAll() {
    std::map<Key, Expiry> listed;
    set_.ListSome({}, SIZE_MAX, [&](const Key& prefix, Expiry expiry) { listed[prefix] = expiry; });
    ASSERT_TRUE(listed == model);
    for (const auto& [prefix, expiry] : model) {
      if (random.Below(model.size()) < 500) CheckAround(prefix);
    }
  }

  const PrefixSet<Family>& set() const { return set_; }

  void CheckAround(const Key& prefix) {
    const Number first = prefix.address.number();
    const Number last = prefix.Last().number();
    typename Membership<Family>::Search search = {{first - 1, first, last, last + 1, 0, ~Number{0},
                                                   synthetic::AddressIn(prefix, random).number()}};
    search.count = 7;
    set_.Read().Start(search);
    Membership<Family>::Advance(search);
    const uint32_t members = Membership<Family>::Finish(search);
    for (size_t i = 0; i < search.count; ++i) {
      const auto address = Address<Family>::FromNumber(search.addresses[i]);
      std::optional<Key> longest;
      for (int length = Family::kBits; length >= 0 && !longest; --length) {
        if (model.contains(Key::Of(address, length))) longest = Key::Of(address, length);
      }
      ASSERT_EQ(HasBit(members, i), longest.has_value()) << ToString(IpAddress(address));
      ASSERT_EQ(set_.Read().Contains(address.number()), longest.has_value());
      ASSERT_EQ(set_.LongestMatch(address), longest);
    }
  }

  Random random{1};
  std::map<Key, Expiry> model;

 private:
  Reclaimer reclaimer_;
  Pacer pacer_;
  PrefixSet<Family> set_;
};

template <typename Family>
class PrefixSetTest : public testing::Test {};
TYPED_TEST_SUITE(PrefixSetTest, Families);

// Prefixes of every length, scattered and crowded, at both ends of the space too.
TYPED_TEST(PrefixSetTest, AgreesWithANaiveModel) {
  using Key = Prefix<TypeParam>;
  constexpr int kBits = TypeParam::kBits;
  for (const Isa isa : {Isa::kPortable, BestIsa()}) {
    SetHarness<TypeParam> harness(isa);
    Random& random = harness.random;
    const std::array crowds = {Address<TypeParam>{}, Key::Of({}, 0).Last(),
                               synthetic::AnyAddress<TypeParam>(random)};
    for (int step = 1; step <= 400 && !this->HasFailure(); ++step) {
      std::map<Key, Expiry> changes;
      const size_t count = step % 130 == 30 ? 5000 : step % 10 == 0 ? 60 : 1;
      while (changes.size() < count) {
        const Key around = Key::Of(crowds[random.Below(3)], random.Below(kBits));
        const Key prefix = Key::Of(synthetic::AddressIn(around, random),
                                   kBits - random.Below(8) * random.Below(2));
        const auto known = harness.model.lower_bound(prefix);
        if (known != harness.model.end() && random.Below(3) == 0) {
          changes[known->first] = random.Below(2) == 0 ? kNotThere : step + 20;
        } else {
          changes[prefix] = random.Below(2) == 0 ? kNever : step + 1 + random.Below(200);
        }
      }
      if (step % 7 == 0)
        changes[Key::Of(crowds[random.Below(3)], step % 49 == 0 ? 0 : random.Below(kBits))] =
            step + 2;
      harness.Apply(changes, step % 11 != 0, step % 50 == 0);
      harness.ExpireAt(step);
      if (step % 40 == 0) harness.CheckAll();
    }
  }
}

TYPED_TEST(PrefixSetTest, BansInOrderLeaveTheTableShallowAndSmall) {
  SetHarness<TypeParam> harness(BestIsa());
  const auto host = [](uint32_t number) {
    return Prefix<TypeParam>{Address<TypeParam>::FromNumber(3 * number), TypeParam::kBits};
  };
  for (uint32_t number = 0; number < 3000; ++number) harness.Apply({{host(number), kNever}});
  auto& table = const_cast<Membership<TypeParam>&>(harness.set().Read());
  int depth = 0;
  for (auto* node = table.NodeOf(table.root()); node != nullptr;
       node = table.NodeOf(node->slots()[node->last]))
    ++depth;
  EXPECT_LE(depth, 10);
  for (uint32_t number = 0; number < 3000; ++number) harness.Apply({{host(number), kNotThere}});
  EXPECT_LE(harness.set().bytes(), 16'384);
}

// Changes fall within a /24, fill one, end at its edges and span many.
TEST(PrefixSet, TheSummaryOfALargeSetFollowsItsChanges) {
  using Key = Prefix<Ipv4>;
  for (const Isa isa : {Isa::kPortable, BestIsa()}) {
    SetHarness<Ipv4> harness(isa);
    Random& random = harness.random;
    std::map<Key, Expiry> changes;
    while (changes.size() < 60'000)
      changes[Key::Of(synthetic::AnyAddress<Ipv4>(random), 22 + random.Below(11))] = kNever;
    harness.Apply(changes);
    harness.CheckAll();
    const std::array crowds = {Key::Of({}, 23), Key::Of(Key::Of({}, 0).Last(), 23),
                               Key::Of(synthetic::AnyAddress<Ipv4>(random), 23)};
    for (int step = 1; step <= 300 && !HasFailure(); ++step) {
      changes.clear();
      for (int i = 0; i < 1 + step % 3; ++i) {
        const int length = step % 20 == 0 ? 13 + random.Below(10) : 23 + random.Below(10);
        changes[Key::Of(synthetic::AddressIn(crowds[random.Below(3)], random), length)] = step + 4;
      }
      harness.Apply(changes, step % 11 != 0);
      harness.ExpireAt(step);
      for (const Key& crowd : crowds) harness.CheckAround(crowd);
      ASSERT_TRUE(harness.set().Read().has_summary());
    }
    harness.CheckAll();
  }
}

TEST(Duration, IsSecondsOrHasUnits) {
  const std::map<std::string, int64_t> right = {
      {"90", 90},         {"0", 0},      {"-1", 0},           {"1h30m", 5400},
      {"30d", 2'592'000}, {"2m5s", 125}, {"1d2h3m4s", 93'784}};
  for (const auto& [text, seconds] : right) {
    EXPECT_EQ(Must(ParseDuration(text)), seconds);
    EXPECT_EQ(Must(ParseDuration(FormatDuration(seconds))), seconds);
  }
  for (const char* text :
       {"", "m", "1h30", "30m1h", "1.5h", "-2", "5ms", "1w", "1 m", "99999999999999999999"})
    EXPECT_TRUE(Says(ParseDuration(text).status(), "is not a duration")) << text;
}

}  // namespace
}  // namespace roost
