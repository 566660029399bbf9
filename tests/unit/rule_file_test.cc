#include "lib/formats/rules/rule_file.h"

#include "lib/base/random.h"
#include "lib/formats/json.h"
#include "lib/formats/rules/rule_syntax.h"
#include "tests/unit/support.h"

namespace roost {
namespace {

TEST(RuleSyntax, WhatIsShownReadsBackTheSame) {
  for (const char* text :
       {"0 accept",
        "4294967295 iif lan.7 proto tcp from 10.0.0.0/8 to 10.1.0.1/32 sport 1-2 dport 80 dscp 46 "
        "tcp-flags syn/syn,ack drop",
        "5 proto icmpv6 icmp-type 128 reject", "6 to ::/0 fragment via fe80::1 dev wan",
        "7 iif a,b not oif c proto tcp,udp from @x not from 10.0.0.0/8,::1/128 to self not dport "
        "1,5-9 "
        "length 0-99 ttl 1 state new,invalid limit 1500kbit burst 9000 per-source notrack",
        R"(8 icmp-type 3,11 icmp-code 4 not fragment limit 1pps comment "a \"b\" # c")"}) {
    EXPECT_EQ(ToString(Must(ParseRule(text))), text);
  }
  for (const char* text :
       {"tcp 10.0.0.1:1 10.0.0.2:65535 drop", "udp [::1]:0 [2001:db8::1]:443 via 2001:db8::2"}) {
    EXPECT_EQ(ToString(Must(ParseFlow(text))), text);
  }
  for (const char* flags : {"SYN/SYN,ACK", "S/SA", "0x02/0x12", "2/18"}) {
    EXPECT_EQ(Must(ParseTcpFlags(flags)), (TcpFlags{2, 18}));
  }
}

// Each field has one of its values, or half of the time none.
Json Drawn(Json object, const Json& choices, Random& random) {
  for (const auto& [field, values] : choices.items()) {
    if (random.Below(2) == 0) object[field] = values[random.Below(values.size())];
  }
  return object;
}

constexpr std::string_view kProtocolsAndActions = R"({
    "protocol": [0, 1, 6, 47, 58, 255, "1", "icmp", "ICMP", "icmpv6", "udp", "gre"],
    "action": ["accept", "reject", "via"], "via": [null, null, "192.0.2.9", "fe80::1"],
    "dev": [null, "wan"], "onlink": [true, false]})";

// The state file holds the text, and a listing the JSON.
TEST(RuleSyntax, WhateverTheApiAcceptsIsStoredAndShownUnchanged) {
  Json choices = Json::parse(R"({
      "iif": ["lan", "drop"], "from": ["0.0.0.0/0", "10.0.0.1", "::/0"],
      "to": ["10.0.0.0/8", "2001:db8::/32"], "sport": [0, "0-65535"], "dport": [80, "1-2"],
      "dscp": [0, 63], "tcp_flags": [null, "none/none", "syn/all"], "icmp_type": [null, 0, 255],
      "fragment": [true, false], "state": [null, "related,new"], "ttl": [1, "2-9"],
      "comment": ["", " x ", "\"#\\", "\u201cy\u201d"], "notrack": [true, false],
      "not": [{}, {"protocol": "icmp,gre", "to": "::/0"}, {"from": "@x", "sport": "1,2"}]})");
  choices.update(Json::parse(kProtocolsAndActions));
  Random random(1);
  int accepted = 0;
  for (uint32_t i = 0; i < 10'000; ++i) {
    const Json json = Drawn({{"priority", i}, {"action", "drop"}}, choices, random);
    const StatusOr<Rule> rule = RuleFromJson(json);
    if (!rule.ok()) continue;
    ++accepted;
    ASSERT_EQ(Must(ParseStoredRule(ToString(*rule))), *rule) << json;
    ASSERT_EQ(Must(ParseRule(ToString(*rule))), *rule) << json;
    ASSERT_EQ(Must(RuleFromJson(ToJson(*rule))), *rule) << json;
  }
  EXPECT_GT(accepted, 1500);
}

TEST(FlowSyntax, WhateverTheApiAcceptsIsShownUnchanged) {
  Json choices = Json::parse(R"({"source_port": [0, 9], "destination_port": [0, 65535]})");
  choices.update(Json::parse(kProtocolsAndActions));
  Random random(2);
  int accepted = 0;
  for (int i = 0; i < 4000; ++i) {
    const char* const host = i % 2 == 0 ? "192.0.2.1" : "2001:db8::1";
    const Json json =
        Drawn({{"protocol", "tcp"}, {"source", host}, {"destination", host}, {"action", "drop"}},
              choices, random);
    const StatusOr<Flow> flow = FlowFromJson(json);
    if (!flow.ok()) continue;
    ++accepted;
    ASSERT_EQ(Must(ParseFlow(ToString(*flow))), *flow) << json;
    ASSERT_EQ(Must(FlowFromJson(ToJson(*flow))), *flow) << json;
  }
  EXPECT_GT(accepted, 1000);
}

TEST(RuleSyntax, RefusesWhatCanNeverMatch) {
  for (const auto& [text, error] : std::vector<std::pair<const char*, const char*>>{
           {"1 from 10.0.0.0/8 to ::/0 drop", "not of one family"},
           {"1 dport 9-1 drop", "backwards"},
           {"1 dport 65536 drop", "0 to 65535"},
           {"1 dport 1- drop", "0 to 65535"},
           {"1 proto icmp dport 1 drop", "has no ports"},
           {"1 proto udp tcp-flags syn/syn drop", "only with proto tcp"},
           {"1 tcp-flags ack/syn drop", "mask leaves out"},
           {"1 dport 1 dport 2 drop", "twice"},
           {"1 dprot 1 drop", "did you mean 'dport'"},
           {"1 dport 1", "action"},
           {"1 drop dport 1", "unexpected word 'dport'"}}) {
    EXPECT_TRUE(Says(ParseRule(text).status(), error)) << text;
  }
  EXPECT_TRUE(Says(ParseFlow("tcp 10.0.0.1 10.0.0.2:1 drop").status(), "has no port"));
  EXPECT_TRUE(Says(ParseFlow("tcp 2001:db8::1:80 [::2]:1 drop").status(), "has no port"));
  EXPECT_TRUE(Says(ParseFlow("icmp 10.0.0.1:8 10.0.0.2:0 drop").status(), "has no ports"));
}

TEST(RuleFile, NumbersClassBenchRulesAndNamesABadLine) {
  const auto input = Must(Input::FromBytes(
      "f",
      "# made up\r\n@10.0.0.0/8\t0.0.0.0/0\t0 : 65535\t80 : 81\t0x06/0xFF\t0x0000/0x0200\t\r\n\r\n"
      "@10.0.0.1/32 10.1.0.0/16 5:5 0:65535 0x00/0x00\r\n@10.0.0.0/8 nonsense\r\n"));
  RuleReader reader(*input, Rule{.action = {Verdict::kDrop}});
  EXPECT_EQ(ToString(Must(reader.Next()).value()),
            "1 proto tcp from 10.0.0.0/8 to 0.0.0.0/0 dport 80-81 drop");
  EXPECT_EQ(ToString(Must(reader.Next()).value()),
            "2 from 10.0.0.1/32 to 10.1.0.0/16 sport 5 drop");
  EXPECT_TRUE(reader.ignored_flags());
  EXPECT_TRUE(Says(reader.Next().status(), "f:5: 'nonsense'"));
}

TEST(RuleFile, Latin1IsRefusedOnlyWhereItWouldBeKept) {
  for (const std::string comment : {"b\xfcro", "\"b\xfcro\""}) {
    const auto input = Must(Input::FromBytes("f", "1 drop # b\xfcro\n2 drop comment " + comment));
    RuleReader reader(*input, std::nullopt);
    EXPECT_EQ(ToString(Must(reader.Next()).value()), "1 drop");
    const Status refusal = reader.Next().status();
    EXPECT_TRUE(Says(refusal, "f:2: the comment"));
    EXPECT_TRUE(Says(refusal, "(not UTF-8)"));
  }
}

}  // namespace
}  // namespace roost
