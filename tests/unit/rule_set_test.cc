#include "lib/classify/rule_set.h"

#include <map>

#include "lib/formats/rules/rule_file.h"
#include "lib/formats/rules/rule_syntax.h"
#include "lib/synthetic/generate.h"
#include "tests/unit/support.h"

namespace roost {
namespace {

// Written apart from StoredRule's own test, and from the words of the manual.
template <typename Family>
bool NaiveMatch(const StoredRule& rule, const FlowKey<Family>& key, const PacketTraits& traits) {
  const Match& m = rule.match;
  const auto outside = [](const std::optional<IpPrefix>& prefix, const Address<Family>& address) {
    if (!prefix) return false;
    if (prefix->is_v6() != Family::kIsV6) return true;
    return prefix->length != 0 && (prefix->address.As<Family>().number() ^ address.number()) >>
                                          (Family::kBits - prefix->length) !=
                                      0;
  };
  if (outside(m.from, key.source) || outside(m.to, key.destination)) return false;
  if (m.protocol && *m.protocol != key.protocol) return false;
  if ((m.sport || m.dport) && !traits.Has(PacketTraits::kHasPorts)) return false;
  if (m.sport && (key.source_port < m.sport->first || key.source_port > m.sport->last))
    return false;
  if (m.dport && (key.destination_port < m.dport->first || key.destination_port > m.dport->last))
    return false;
  if (rule.iif != kAnyInterface && rule.iif != traits.ingress) return false;
  return true;
}

template <typename Family>
class RuleHarness {
 public:
  RuleHarness(std::vector<StoredRule> pool, Isa isa, bool start_full)
      : pool_(std::move(pool)), isa_(isa) {
    present_.assign(pool_.size(), start_full);
    Rebuild();
  }

  void Churn(int changes) {
    for (; changes > 0; --changes, reclaimer_.Poll()) {
      const size_t i = random_.Below(pool_.size());
      if (!set_->ReserveRoom()) Rebuild();
      ASSERT_TRUE(set_->ReserveRoom());
      if (present_[i]) {
        set_->Remove(pool_[i].priority);
      } else {
        set_->Add(pool_[i]);
      }
      present_[i] = !present_[i];
    }
  }

  void Check(int bursts, bool odd_packets = false) {
    for (; bursts > 0; --bursts) {
      FlowKey<Family> keys[kBurst];
      PacketTraits traits[kBurst];
      for (size_t i = 0; i < kBurst; ++i) {
        keys[i] = synthetic::FlowIn<Family>(pool_[random_.Below(pool_.size())].match, random_);
        if (i % 4 == 0)
          reinterpret_cast<uint8_t*>(&keys[i])[random_.Below(keys[i].kBytes)] ^=
              1 << random_.Below(8);
        traits[i] = odd_packets ? AnyTraits(keys[i]) : PacketTraits{PacketTraits::kHasPorts};
      }
      RuleMatch matches[kBurst];
      // Every other burst comes in two parts, the later one first.
      const size_t split = bursts % 2 * random_.Below(kBurst);
      set_->Classify<Family>(std::span(keys).subspan(split), traits + split, matches + split);
      set_->Classify<Family>({keys, split}, traits, matches);
      for (size_t i = 0; i < kBurst; ++i) {
        const uint32_t priority = set_->rule(SlotOf(matches[i])).priority;
        ASSERT_EQ(priority, Scan(keys[i], traits[i])) << ToString(FlowTuple::Of(keys[i]));
      }
    }
  }

  const RuleSet& set() const { return *set_; }

 private:
  PacketTraits AnyTraits(FlowKey<Family>& key) {
    PacketTraits traits = {.dscp = static_cast<uint8_t>(random_.Below(3)),
                           .detail = static_cast<uint8_t>(random_.Below(4)),
                           .state = static_cast<PacketState>(random_.Below(5)),
                           .ingress = static_cast<InterfaceId>(random_.Below(3))};
    if (random_.Below(8) == 0)
      traits.flags = PacketTraits::kFragment | PacketTraits::kLaterFragment;
    if (traits.flags == 0 && HasPorts(key.protocol)) traits.flags |= PacketTraits::kHasPorts;
    if (!traits.Has(PacketTraits::kHasPorts)) key.source_port = key.destination_port = 0;
    return traits;
  }

  uint32_t Scan(const FlowKey<Family>& key, const PacketTraits& traits) const {
    for (size_t i = 0; i < pool_.size(); ++i) {
      if (present_[i] && NaiveMatch(pool_[i], key, traits)) return pool_[i].priority;
    }
    return 0;
  }

  void Rebuild() {
    std::deque<StoredRule> rules;
    for (size_t i = 0; i < pool_.size(); ++i) {
      if (present_[i]) rules.push_back(pool_[i]);
    }
    Pacer pacer;
    set_ = RuleSet::Build(reclaimer_, isa_, 1, rules, pacer).RunNow();
  }

  std::vector<StoredRule> pool_;
  std::vector<bool> present_;
  Isa isa_;
  Reclaimer reclaimer_;
  std::unique_ptr<RuleSet> set_;
  Random random_{1};
};

template <typename Family>
class RuleSetTest : public testing::Test {};
TYPED_TEST_SUITE(RuleSetTest, Families);

TYPED_TEST(RuleSetTest, EveryPlainMatchAgreesWithALinearScanInEveryKernel) {
  Random random(3);
  std::vector<StoredRule> rules = synthetic::FirewallLikeRules<TypeParam>(1500, random);
  for (StoredRule& rule : rules) {
    const uint32_t kind = random.Below(12);
    const uint8_t small = random.Below(3);
    if (kind == 0) rule.iif = small;
    if (kind == 5) rule.match.protocol.reset();
    if (kind == 6)
      rule.match = {{}, {}, {}, PortRange{small, static_cast<uint16_t>(random.Below(9) + 2)}};
  }
  rules.back() = {UINT32_MAX};
  for (const Isa isa : SupportedIsas()) {
    RuleHarness<TypeParam> harness(rules, isa, isa == Isa::kAvx2);
    for (int round = 0; round < 4; ++round) {
      ASSERT_NO_FATAL_FAILURE(harness.Check(40, true));
      harness.Churn(700);
    }
  }
}

// Prefixes of every length beyond /64, crowded into a few /64s, so that every view is in use.
TEST(RuleSet, LongIpv6PrefixesAgreeWithALinearScanInEveryKernel) {
  Random random(4);
  std::vector<Address<Ipv6>> near(6);
  for (Address<Ipv6>& address : near) address = synthetic::AnyAddress<Ipv6>(random);
  const auto prefix = [&] {
    const auto around = Prefix<Ipv6>::Of(near[random.Below(near.size())], 60 + random.Below(68));
    return Prefix<Ipv6>::Of(synthetic::AddressIn(around, random), 60 + random.Below(69));
  };
  std::vector<StoredRule> rules(1500);
  for (uint32_t i = 0; i < rules.size(); ++i) rules[i] = {i + 1, {}, {prefix(), prefix()}};
  for (const Isa isa : SupportedIsas()) {
    RuleHarness<Ipv6> harness(rules, isa, isa != Isa::kAvx2);
    for (int round = 0; round < 4; ++round) {
      ASSERT_NO_FATAL_FAILURE(harness.Check(40));
      harness.Churn(700);
    }
  }
}

// Rules with one box can be told apart only by testing each in full.
TYPED_TEST(RuleSetTest, RulesThatDifferInAnyBitsOfAnAddressHaveDifferentBoxes) {
  using Number = typename TypeParam::Number;
  constexpr int kBits = TypeParam::kBits;
  Random random(5);
  const Number base = synthetic::AnyAddress<TypeParam>(random).number();
  for (int end = 16; end <= kBits; end += 4) {
    for (const int length : {end, std::min(end + 20, kBits), kBits}) {
      for (const auto field : {&Match::from, &Match::to}) {
        std::vector<StoredRule> rules(1024);
        classify::ViewChooser views;
        for (uint32_t i = 0; i < rules.size(); ++i) {
          const Number varied = base ^ Number { i * 63 } << (kBits - end);
          rules[i].match.*field =
              Prefix<TypeParam>::Of(Address<TypeParam>::FromNumber(varied), length);
          views.Count(rules[i].match, 1);
        }
        std::map<classify::Lanes<TypeParam>, int> alike;
        for (const StoredRule& rule : rules) {
          ASSERT_LE(++alike[classify::BoxOf<TypeParam>(rule, views.ViewOf(rule.match)).box.low], 2)
              << "bits before " << end << " of a /" << length;
        }
      }
    }
  }
}

// The port ranges straddle the middle, so they fix no bit and share one list. Each rule's far
// corner lies in no other rule.
TYPED_TEST(RuleSetTest, EveryPlaceInListsOfEveryKindIsFound) {
  for (const uint32_t size : {1, 8, 9, 64, 65, 128, 129, 256, 257, 512, 513, 1100}) {
    std::deque<StoredRule> rules;
    for (uint32_t i = 0; i < size; ++i) {
      rules.push_back({i + 1,
                       {},
                       {{},
                        {},
                        PortRange{static_cast<uint16_t>(32767 - 7 * i), 32768},
                        PortRange{32767, static_cast<uint16_t>(32768 + 5 * (size - i))},
                        protocol::kUdp}});
    }
    for (const Isa isa : SupportedIsas()) {
      Reclaimer reclaimer;
      Pacer pacer;
      const auto set = RuleSet::Build(reclaimer, isa, 1, rules, pacer).RunNow();
      const std::vector<PacketTraits> traits(2, {PacketTraits::kHasPorts});
      for (uint32_t i = 0; i < size; ++i) {
        const FlowKey<TypeParam> keys[] = {
            {{}, {}, 32767 - 7 * i, 32768 + 5 * (size - i), protocol::kUdp},
            {{}, {}, 32766 - 7 * i, 32768 + 5 * (size - i), protocol::kUdp}};
        RuleMatch matches[2];
        set->template Classify<TypeParam>(keys, traits.data(), matches);
        ASSERT_EQ(set->rule(SlotOf(matches[0])).priority, i + 1) << size << " " << ToString(isa);
        ASSERT_EQ(SlotOf(matches[1]), kNoRule) << size << " " << ToString(isa);
      }
    }
  }
}

TYPED_TEST(RuleSetTest, AGroupThatGrowsKeepsItsRules) {
  Random random(4);
  std::vector<StoredRule> rules = synthetic::FirewallLikeRules<TypeParam>(8000, random);
  RuleHarness<TypeParam> harness(rules, BestIsa(), false);
  harness.Churn(8000);
  harness.Check(60);
}

TEST(RuleSet, AllPairsOfPrefixLengthsTakeFewGroups) {
  Random random(5);
  std::vector<StoredRule> rules;
  for (int pair = 1023; pair >= 0; --pair) {
    const auto prefix = [&](int length) {
      return Prefix<Ipv4>::Of(synthetic::AnyAddress<Ipv4>(random), length);
    };
    rules.push_back({static_cast<uint32_t>(1024 - pair),
                     {},
                     {prefix(1 + pair / 32), prefix(1 + pair % 32), PortRange{1, 65534},
                      PortRange{1, 65534}, protocol::kTcp}});
  }
  RuleHarness<Ipv4> harness(rules, BestIsa(), true);
  harness.Check(200);
  EXPECT_LE(harness.set().groups(false), 6);
}

TEST(RuleSet, EveryClassBenchSetAgreesWithALinearScan) {
  NEED_DATA();
  int sets = 0;
  for (const auto& file : std::filesystem::directory_iterator(DataPath("classbench"))) {
    if (file.path().string().find("trace") != std::string::npos) continue;
    SCOPED_TRACE(file.path());
    const auto input = Must(Input::Open(file.path()));
    RuleReader reader(*input, std::nullopt);
    std::vector<StoredRule> rules;
    while (const std::optional<Rule> rule = Must(reader.Next()))
      rules.push_back({rule->priority, {}, rule->match});
    RuleHarness<Ipv4> harness(rules, BestIsa(), true);
    EXPECT_LE(harness.set().bytes(), 240 * std::max<size_t>(rules.size(), 4000));
    ASSERT_NO_FATAL_FAILURE(harness.Check(40));
    harness.Churn(static_cast<int>(rules.size()));
    ASSERT_NO_FATAL_FAILURE(harness.Check(40));
    ++sets;
  }
  EXPECT_GE(sets, 11);
}

}  // namespace
}  // namespace roost
