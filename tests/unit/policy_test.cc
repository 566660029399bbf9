// Rules with every match, and what comes before them.
#include "lib/classify/policy.h"

#include <absl/strings/str_split.h>

#include <map>
#include <set>

#include "lib/formats/rules/rule_syntax.h"
#include "lib/synthetic/generate.h"
#include "tests/unit/support.h"

namespace roost {
namespace {

// Stores rules as the daemon does. Ports are named by their numbers, and 9 has left the config.
class RuleBook {
 public:
  explicit RuleBook(Reclaimer& reclaimer) : reclaimer_(reclaimer) {}

  StoredRule Store(const std::string& text) {
    const Rule rule = Must(ParseRule(text));
    const auto port = [](const std::string& name) -> StatusOr<InterfaceId> {
      return name == "9" ? kMostInterfaces : std::stoi(name);
    };
    const auto set = [&](const std::string& name) -> std::shared_ptr<const AddressSet> {
      return Set(name);
    };
    StoredRule stored = {rule.priority, {rule.action.verdict}, rule.match};
    if (!rule.iif.empty()) stored.iif = std::stoi(rule.iif);
    stored.decision.limited = rule.limit.has_value();
    stored.details = details_.emplace_back(Must(Details::Of(rule, {port, set}, 1))).get();
    return stored;
  }

  std::shared_ptr<AddressSet> Set(const std::string& name) {
    if (!sets_.contains(name))
      sets_.emplace(name, std::make_shared<AddressSet>(name, sets_.size(), reclaimer_, BestIsa()));
    return sets_[name];
  }

  SetTables Tables() const {
    SetTables tables(sets_.size());
    for (const auto& [name, set] : sets_) tables[set->number] = set->Read();
    return tables;
  }

 private:
  Reclaimer& reclaimer_;
  std::map<std::string, std::shared_ptr<AddressSet>> sets_;
  std::vector<std::shared_ptr<const Details>> details_;
};

using Strings = std::vector<std::string>;

// Random rules as words, and a scan of those words as the manual explains them.
template <typename Family>
class WordyRules {
 public:
  struct Packet {
    FlowKey<Family> key;
    PacketTraits traits;
    PacketFacts facts;
  };

  std::string AnyRule(uint32_t priority) {
    static const std::map<std::string, Strings> kItems = {
        {"iif", {"0", "1", "2", "9"}},
        {"oif", {"0", "1", "9"}},
        {"proto", {"6", "17", "1", "58", "47"}},
        {"sport", {"0", "1-2", "2-3", "65535"}},
        {"dport", {"0-1", "2", "3", "3-65535"}},
        {"dscp", {"0", "1", "63"}},
        {"icmp-type", {"0", "1", "3"}},
        {"icmp-code", {"0", "2"}},
        {"length", {"0-1", "2", "3-65535"}},
        {"ttl", {"0", "1-2", "255"}},
        {"state", {"new", "established", "related", "invalid"}},
        {"tcp-flags", {"1/3", "0/1", "2/2"}},
        {"fragment", {""}},
        {"from", {}},
        {"to", {}}};
    while (true) {
      std::string text = std::to_string(priority);
      for (size_t count = 3 + random_.Below(3); count != 0; --count) {
        const size_t which = random_.Below(kItems.size() + 4);
        const auto& [word, items] = which < kItems.size()
                                        ? *std::next(kItems.begin(), static_cast<int>(which))
                                        : *kItems.find(which % 2 == 0 ? "from" : "to");
        const auto item = [&] {
          return items.empty() ? ToString(AnyPrefix()) : items[random_.Below(items.size())];
        };
        std::string value = item();
        while (word != "tcp-flags" && word != "fragment" && random_.Below(3) == 0)
          value += "," + item();
        if (items.empty() && random_.Below(3) == 0)
          value = fmt::format("@{}", random_.Below(kSets));
        if (word == "to" && random_.Below(10) == 0) value = "self";
        text += fmt::format(
            " {}{} {}", std::array{"not ", "not ", "unless ", ""}[std::min(3U, random_.Below(14))],
            word, value);
      }
      text += std::array{" accept", " drop", " limit 1pps accept"}[random_.Below(3)];
      if (ParseRule(text).ok()) return text;
    }
  }

  // Keeps what the packets of a flow share, and draws the rest.
  void Vary(Packet& packet) {
    packet.traits.dscp = Few(63);
    packet.traits.detail = Few(255);
    packet.facts = {Few(65535), Few(2), Few(255), {}, packet.facts.to_self};
    if (random_.Below(4) == 0) packet.facts.egress.reset();
    if (packet.traits.Has(PacketTraits::kHasIcmpType)) packet.facts.icmp_code = Few(255);
  }

  Packet AnyPacket() {
    const uint8_t number = std::array<uint8_t, 5>{6, 6, 17, kIcmpOf<Family>, 47}[random_.Below(5)];
    Packet packet = {{Near<Family>(), Near<Family>(), 0, 0, number}};
    PacketTraits& traits = packet.traits;
    traits.ingress = random_.Below(3);
    traits.state = static_cast<PacketState>(random_.Below(5));
    packet.facts.to_self = random_.Below(4) == 0;
    if (random_.Below(8) == 0) {
      traits.flags = PacketTraits::kFragment | PacketTraits::kLaterFragment;
    } else if (HasPorts(number)) {
      traits.flags = PacketTraits::kHasPorts | (number == 6 ? PacketTraits::kHasTcpFlags : 0);
      packet.key.source_port = Few(65535);
      packet.key.destination_port = Few(65535);
    } else if (number != 47) {
      traits.flags = PacketTraits::kHasIcmpType;
    }
    Vary(packet);
    return packet;
  }

  void ChangeSets(RuleBook& book) {
    Pacer pacer;
    for (size_t i = 0; i < 3 * kSets; ++i) {
      const std::string name = std::to_string(i % kSets);
      const IpPrefix prefix = AnyPrefix();
      const bool adds = members_[name].insert(prefix).second;
      if (!adds) members_[name].erase(prefix);
      WithFamily(prefix.is_v6(), [&](auto family) {
        auto& prefixes = (*book.Set(name))[family];
        prefixes.Draft(prefix.As(family), adds ? kNever : kNotThere);
        prefixes.Build(false, pacer).RunNow();
        prefixes.Commit();
        prefixes.Settle(pacer).RunNow();
      });
    }
  }

  void ForgetSets() { members_.clear(); }

  bool Matches(const std::string& text, const Packet& packet) {
    Words words(text);
    for (words.Next();
         words.Peek() != "accept" && words.Peek() != "drop" && words.Peek() != "limit";) {
      const bool or_absent = words.Accept("unless");
      const bool negated = or_absent || words.Accept("not");
      const std::string word(words.Next());
      const std::optional<bool> holds =
          Holds(word, std::string(word == "fragment" ? "" : words.Next()), packet);
      if (holds ? *holds == negated : !or_absent) return false;
    }
    return true;
  }

 private:
  static constexpr size_t kSets = 6;  // With both addresses, more than the guards have probes.

  uint16_t Few(uint16_t most) { return random_.Below(6) == 0 ? most : random_.Below(4); }

  template <typename F>
  Address<F> Near() {
    return Address<F>::FromNumber(typename F::Number{random_.Below(4)} << (F::kBits - 2) |
                                  typename F::Number{random_.Below(2)} << (F::kBits / 2 - 1) |
                                  random_.Below(2));
  }

  IpPrefix AnyPrefix() {
    return WithFamily(Family::kIsV6 != (random_.Below(5) == 0), [&]<typename F>(F) -> IpPrefix {
      return Prefix<F>::Of(Near<F>(),
                           std::array{1, 2, 2, F::kBits / 2 + 1, F::kBits}[random_.Below(5)]);
    });
  }

  // Nothing if it fails with `not` too.
  std::optional<bool> Holds(const std::string& word, const std::string& value,
                            const Packet& packet) {
    const auto& [key, traits, facts] = packet;
    const Strings items = absl::StrSplit(value, ',');
    if (value == "self") return facts.to_self;
    if (word == "fragment") return traits.Has(PacketTraits::kFragment);
    if (word == "state") return std::ranges::count(items, ToString(traits.state)) != 0;
    if (word == "tcp-flags" && !traits.Has(PacketTraits::kHasTcpFlags)) return std::nullopt;
    if (word == "tcp-flags") return (traits.detail & (value[2] - '0')) == value[0] - '0';
    if (word == "from" || word == "to") {
      std::set<IpPrefix> prefixes =
          value[0] == '@' ? members_[value.substr(1)] : std::set<IpPrefix>();
      for (const std::string& item : value[0] == '@' ? Strings() : items)
        prefixes.insert(Must(ParsePrefix(item)));
      if (value[0] != '@' && std::ranges::count(prefixes, Family::kIsV6, &IpPrefix::is_v6) == 0)
        return std::nullopt;
      const IpAddress address = word == "from" ? key.source : key.destination;
      return std::ranges::any_of(prefixes,
                                 [&](const IpPrefix& one) { return one.Contains(address); });
    }
    if ((word.ends_with("port") && !traits.Has(PacketTraits::kHasPorts)) ||
        (word == "oif" && !facts.egress))
      return std::nullopt;
    if (word.starts_with("icmp") && !traits.Has(PacketTraits::kHasIcmpType)) return std::nullopt;
    const int number = word == "iif"         ? traits.ingress
                       : word == "oif"       ? facts.egress.value_or(0)
                       : word == "proto"     ? static_cast<int>(key.protocol)
                       : word == "sport"     ? uint16_t{key.source_port}
                       : word == "dport"     ? uint16_t{key.destination_port}
                       : word == "dscp"      ? traits.dscp
                       : word == "icmp-type" ? traits.detail
                       : word == "icmp-code" ? facts.icmp_code.value_or(0)
                       : word == "length"    ? facts.length.value_or(0)
                                             : facts.hop_limit.value_or(0);
    return std::ranges::any_of(items, [&](const std::string& item) {
      return std::stoi(item) <= number && number <= std::stoi(item.substr(item.find('-') + 1));
    });
  }

  Random random_{1};
  std::map<std::string, std::set<IpPrefix>> members_;
};

template <typename Family>
class MatchTest : public testing::Test {};
TYPED_TEST_SUITE(MatchTest, Families);

// Each burst comes twice. The second time it has what could be remembered of the first, other
// packets of the same flows, and sets that have changed.
TYPED_TEST(MatchTest, RandomRulesWithEveryMatchAgreeWithALinearScan) {
  WordyRules<TypeParam> wordy;
  std::set<uint32_t> winners;
  int remembered = 0;
  for (size_t round = 0; round < 90; ++round) {
    Reclaimer reclaimer;
    RuleBook book(reclaimer);
    wordy.ForgetSets();
    Strings texts;
    std::deque<StoredRule> stored;
    while (texts.size() < std::array<size_t, 3>{4, 25, 150}[round % 3])
      stored.push_back(book.Store(texts.emplace_back(wordy.AnyRule(texts.size() + 1))));
    Pacer pacer;
    const Isa isa = SupportedIsas()[round / 3 % SupportedIsas().size()];
    const auto rules = RuleSet::Build(reclaimer, isa, 1, stored, pacer).RunNow();
    rules->SetGeneration({1, 8});

    std::vector<typename WordyRules<TypeParam>::Packet> packets(kBurst);
    cuckoo::Value cached[kBurst] = {};
    for (int turn = 0; turn < 8; ++turn) {
      wordy.ChangeSets(book);
      Columns<TypeParam> columns = {.size = kBurst};
      for (size_t i = 0; i < kBurst; ++i) {
        if (turn % 2 == 0) std::tie(packets[i], cached[i]) = std::pair(wordy.AnyPacket(), 0);
        wordy.Vary(packets[i]);
        columns.keys[i] = packets[i].key;
        columns.traits[i] = packets[i].traits;
        columns.facts[i] = packets[i].facts;
        columns.odd |= static_cast<uint32_t>(packets[i].traits.is_odd()) << i;
      }
      Verdicts verdicts = {};
      PolicyLookup<TypeParam> lookup = {};
      const SetTables sets = book.Tables();
      lookup.Start(columns, nullptr, *rules, sets);
      lookup.Advance();
      lookup.Finish(kWholeBurst, verdicts, cached);
      for (size_t i = 0; i < kBurst; ++i) {
        const auto first = std::ranges::find_if(
            texts, [&](const auto& text) { return wordy.Matches(text, packets[i]); });
        const std::string wanted = first == texts.end() ? "0 accept" : *first;
        ASSERT_EQ(rules->rule(verdicts.slot(i)).priority, std::stoi(wanted)) << wanted;
        ASSERT_EQ(verdicts.Passes(i), !wanted.ends_with("drop")) << wanted;
        ASSERT_EQ(HasBit(verdicts.limited, i), wanted.ends_with("pps accept")) << wanted;
        winners.insert(std::stoi(wanted));
        remembered += cached[i] != 0 ? 1 : 0;
        if (HasBit(verdicts.learnable, i))
          cached[i] = verdicts.CacheValue(i, packets[i].traits.ingress);
      }
    }
  }
  EXPECT_GT(winners.size(), 80);
  EXPECT_GT(remembered, 1000);
}

class PolicyTest : public testing::Test {
 protected:
  PolicyTest() { rules_.SetGeneration({1, 8}); }

  void Add(const char* text) {
    ASSERT_TRUE(rules_.ReserveRoom());
    rules_.Add(book_.Store(text));
  }
  Verdict VerdictFor(uint8_t flags, InterfaceId ingress = 0) {
    Columns<Ipv4> packets = {
        .keys = {key_}, .traits = {{.flags = flags, .ingress = ingress}}, .size = 1};
    packets.odd = packets.traits[0].is_odd() ? 1 : 0;
    const SetTables sets;
    PolicyLookup<Ipv4> lookup = {};
    lookup.Start(packets, &flows_, rules_, sets);
    lookup.Advance();
    lookup.Finish(1, verdicts_);
    return verdicts_.decision(0).verdict;
  }

  static constexpr uint8_t kWhole = PacketTraits::kHasPorts | PacketTraits::kHasTcpFlags;
  FlowKey<Ipv4> key_ = {{}, {}, 1, 80, protocol::kTcp};
  Reclaimer reclaimer_;
  RuleBook book_{reclaimer_};
  RuleSet rules_{reclaimer_, BestIsa(), 1};
  FlowTable<Ipv4> flows_{8, 1};
  Verdicts verdicts_{};
};

TEST_F(PolicyTest, ALearnedFlowServesOnlyItsPortAndGenerationAndNoFragment) {
  Add("1 dport 80 drop");
  flows_.Put(key_, FlowValue::Learned(8 + 1, kNoRule).bits());
  EXPECT_EQ(VerdictFor(kWhole, 1), Verdict::kAccept);
  EXPECT_EQ(VerdictFor(kWhole, 0), Verdict::kDrop);
  EXPECT_EQ(VerdictFor(kWhole | PacketTraits::kFragment, 1), Verdict::kDrop);
  EXPECT_EQ(verdicts_.learnable, 0);
  rules_.SetGeneration({2, 16});
  EXPECT_EQ(VerdictFor(kWhole, 1), Verdict::kDrop);
}

TEST_F(PolicyTest, AConfiguredFlowDecidesBeforeTheRules) {
  Add("1 drop");
  flows_.Put(key_, FlowValue::Configured({}).bits());
  EXPECT_EQ(VerdictFor(kWhole), Verdict::kAccept);
}

TEST_F(PolicyTest, APacketThatHidesWhatDecidesIsDropped) {
  Add("1 dport 22 drop");
  constexpr uint8_t kNoFlags =
      PacketTraits::kFragment | PacketTraits::kHasPorts | PacketTraits::kHidesDetail;
  EXPECT_EQ(VerdictFor(PacketTraits::kFragment | PacketTraits::kHidesPorts), Verdict::kDrop);
  EXPECT_EQ(VerdictFor(kNoFlags), Verdict::kAccept);
  Add("2 tcp-flags syn/syn drop");
  EXPECT_EQ(VerdictFor(kNoFlags), Verdict::kDrop);
}

TEST_F(PolicyTest, PortsDoNotSteerAFirstFragmentAwayFromTheRest) {
  Add("1 dport 80 via 10.0.0.1");
  EXPECT_EQ(VerdictFor(kWhole), Verdict::kVia);
  EXPECT_EQ(VerdictFor(kWhole | PacketTraits::kFragment), Verdict::kAccept);
  Add("0 dport 80 accept");
  Add("2 via 10.0.0.1");
  EXPECT_EQ(VerdictFor(kWhole), Verdict::kAccept);
  EXPECT_EQ(VerdictFor(kWhole | PacketTraits::kFragment), Verdict::kVia);
}

}  // namespace
}  // namespace roost
