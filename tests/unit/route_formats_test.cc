// The files of other programs. tests/system/test_files.py has those programs write some.
#include "lib/base/text.h"
#include "tests/unit/route_files.h"

namespace roost {
namespace {

TEST(Delegations, AWholeFileLoads) {
  ExpectRoutes(
      {{"# a registry\n2.3|arin|1700000000|4|19700101|20260101|-0500\n"
        "arin|*|asn|*|1|summary\narin|*|ipv4|*|2|summary\n"
        "arin|US|asn|64496|16|20010101|assigned|x\n"
        "arin|US|ipv4|198.18.1.0|768|20010101|allocated|x\n"
        "arin||ipv4|255.255.255.0|256||reserved|\n"
        "arin|US|ipv6|2001:db8::|32|20010101|allocated\n",
        "198.18.1.0/24|198.18.2.0/23|255.255.255.0/24|2001:db8::/32"}});
  const std::string row = "r|ZA|ipv4|198.18.0.0|256|20071126|allocated\n";
  ExpectRefusals({{row + "r|ZA|ipv4|198.19.0.0|655", "f:2: this is not a delegation"},
                  {row + "r|ZA|ipv4|198.19.0.0|0|1|allocated", "f:2: the count must be"},
                  {row + "r|ZA|ipv4|255.255.255.0|257|1|allocated", "past the last address"},
                  {row + "r|ZA|ipv6|198.19.0.0|16|1|allocated", "not of the type ipv6"},
                  {row + "r|ZA|ipv6|2001:db8::1|32|1|allocated", "host bits"}});
}

TEST(Bgpdump, APrefixStaysUntilItsLastPathIsWithdrawn) {
  const std::string table =
      "TABLE_DUMP2|1|B|192.0.2.1|64496|10.0.0.0/8|64496 {1,2}|IGP|192.0.2.11|0|0||NAG||\n";
  ExpectRoutes(
      {{table + "BGP4MP|2|STATE|192.0.2.2|64497|3|6\n"
                "BGP4MP_AP|2|A|192.0.2.2|64497|10.0.0.0/8|7|64497|IGP|192.0.2.12|0|0||NAG||\n"
                "BGP4MP|3|W|192.0.2.1|64496|10.0.0.0/8\n"
                "BGP4MP_AP|3|W|192.0.2.2|64497|10.0.0.0/8|8\n"
                "BGP4MP_AP|3|W|192.0.2.2|64497|10.0.0.0/8|7\n"
                "BGP4MP|01/02/26 03:04:05|A|2001:db8::1|1|2001:db8::/32|1|IGP\n",
        "10.0.0.0/8 via 192.0.2.11|10.0.0.0/8 via 192.0.2.12|10.0.0.0/8 gone|2001:db8::/32"}});
  ExpectRefusals(
      {{table + "BGP4MP|2|A|192.0.2.2|1|10.0.0.0/8|1|IGP|192.0.2.1", "f:2: the row is cut off"},
       {table + "BGP4MP|2|W|192.0.2.2|1|10.0.0.0", "with its length"},
       {table + "10.0.0.0/8\n", "f:2: this is not a row"}});
}

TEST(Ipset, OnlyPlainAddressesLoad) {
  ExpectRoutes({{"create a hash:net family inet hashsize 1024 comment\n"
                 "add a 10.0.0.0/8 timeout 9 comment \"a nomatch; #1\"\nadd a 10.1.1.1\n"
                 "create unused hash:ip,port\ncreate b hash:ip netmask 24\nadd b 10.2.0.0\n"
                 "create c hash:net family inet6\nadd c 2001:db8::/32\n",
                 "10.0.0.0/8|10.1.1.1|10.2.0.0/24|2001:db8::/32"},
                {"add a 10.0.0.0-10.0.0.2 -exist\n", "10.0.0.0/31|10.0.0.2"}});
  ExpectRefusals(
      {{"create a hash:net\nadd a 10.0.0.0/8 nomatch\n", "f:2: '10.0.0.0/8' is 'nomatch'"},
       {"create a hash:ip,port\nadd a 10.0.0.1,tcp:80\n", "f:2: the set 'a' is of the type"},
       {"add a 10.0.0.1,tcp:80\n", "has a port"},
       {"create a hash:ip bitmask 255.0.255.0\nadd a 10.0.1.0\n", "bitmask"},
       {"create a hash:ip\ndel a 10.0.0.1\n", "f:2: `ipset save` writes"}});
}

TEST(Bird, TheRouteInUseLoads) {
  ExpectRoutes(
      {{"BIRD 1.6.8 ready.\n"
        "10.0.0.0/8         via 192.0.2.9 on eth0 [bgp1 10:00:00] * (100) [AS1i]\n"
        "                   via 192.0.2.8 on eth0 [bgp2 10:00:00] (100) [AS2i]\n"
        "10.1.0.0/16        dev eth1 [direct1 10:00:00] * (240)\n"
        "10.2.0.0/16        multipath [ospf1 10:00:00] * I (150/20) [192.0.2.1]\n"
        "\tvia 192.0.2.9 on eth0 weight 1\n\tvia 192.0.2.8 on eth0 weight 2\n",
        "10.0.0.0/8 via 192.0.2.9 dev eth0|10.1.0.0/16 dev eth1|10.2.0.0/16\n"
        "\tnexthop via 192.0.2.9 dev eth0 weight 1\n\tnexthop via 192.0.2.8 dev eth0 weight 2"}});
  const std::string route = "Table master4:\n10.0.0.0/8 unicast [s 10:00:00.000] * (200)\n";
  ExpectRefusals({{route, "f:2: the route's next hop is missing"},
                  {route + "\tvia 192.0.2.9 on a mpls 100\n", "f:3: Roost has no routes with MPLS"},
                  {"BIRD 2.0.12 ready.\nNetwork not found\n", "f:2: 'Network not found' is not"},
                  {"Table r4:\n10.0.0.0/8-24 AS1 [rpki 10:00:00.000] * (100)\n", "f:2:"}});
}

TEST(Json, EachStringThatIsAPrefixIsAnEntry) {
  const std::string ranges = R"({"a": [{"p": "10.0.0.0/8", "why": "“10.9.0.0/16” or 10.8.0.0/16"},
      [["2001:db8::\/32"]], {"10.1.0.0/16": null}], "n": 1.5, "on": "12/2026"})";
  const std::string three = "10.0.0.0/8|2001:db8::/32|10.1.0.0/16";
  ExpectRoutes({{ranges, three},
                {"\xef\xbb\xbf\r\n" + ranges + "\r\n", three},
                {"\xff\xfe" + Widened(R"(["10.0.0.0/8"])", false), "10.0.0.0/8"},
                {"{\"cidr\":\"10.0.0.0/8\"}\n\n{\"cidr\":\"10.1.0.0/16\"}{\"records\":2}",
                 "10.0.0.0/8|10.1.0.0/16"},
                {R"([{"dst": "10.0.0.0/8", "type": "scan"}])", "10.0.0.0/8"},
                {R"({"dst": "10.0.0.0/8", "x": [")" + std::string(60'000, 'x') + R"(", ")" +
                     std::string(65'536, 'y') + R"("], "z": {"dst": "10.1.0.0/16"}})",
                 "10.1.0.0/16|10.0.0.0/8"},
                {std::string(16, '[') + R"("10.0.0.0/8")" + std::string(16, ']'), "10.0.0.0/8"},
                {"[]", ""},
                {ranges, "10.0.0.0/8", "p"},
                {R"({"bad": ["10.0.0.1", "10.0.0.2-10.0.0.3", null], "good": "10.1.0.0/16"})",
                 "10.0.0.1|10.0.0.2/31", "bad"},
                {R"(["10.0.0.1", "10.0.0.2"])", "10.0.0.1|10.0.0.2", "1"},
                {R"([["a", "10.0.0.1"], ["b", "10.0.0.2"]])", "10.0.0.1|10.0.0.2", "2"}});
  ExpectRefusals({{R"([{"ip": "10.0.0.1"}])", "no key is named 'host'", "host"},
                  {R"([{"ip": 7}])", "f:1: '7'", "ip"},
                  {"[\n\"10.0.0.0/8\",\n\"10.0.0.1/8\"]", "f:3: 10.0.0.1/8 has host bits"},
                  {"[\"10.0.0.0/33\"]", "the prefix length"},
                  {"[\"10.0.0.0/8\",\n", "f:2: the JSON is cut off"},
                  {"[\"10.0.0.0/8\"]\n<html>", "f:2: this is not JSON"},
                  {std::string("[\"10.0.0.0/8\", \"10.1.0.0/16\"]\0[]", 32), "zero byte"},
                  {std::string(17, '['), "nests deeper than 16"},
                  {"[\"" + std::string(65'537, 'x') + "\"]", "longer than 65,536"},
                  {"[\"" + std::string(3'000'000, 'x'), "longer than 65,536"}});
}

TEST(Json, NoAddressIsSkippedAndNoFieldIsGuessed) {
  const std::string alert = R"([{"decisions":[{"scope":"Ip","value":"203.0.113.7"}],
      "source":{"ip":"203.0.113.7","range":"203.0.113.0/24"}}])";
  const std::string lists = R"({"block": ["10.0.0.0/8"], "allow": ["192.0.2.0/24"]})";
  ExpectRoutes(
      {{alert, "203.0.113.7", "value"},
       {lists, "10.0.0.0/8|192.0.2.0/24", "*"},
       {R"([{"value":"203.0.113.7"},{"value":"198.51.100.0/25"}])", "203.0.113.7|198.51.100.0/25"},
       {R"(["10.0.0.1", "10.0.0.2"])", "10.0.0.1|10.0.0.2"},
       {R"({"10.0.0.1": 7, "10.0.0.2": 9})", "10.0.0.1|10.0.0.2"},
       {R"({"v4": ["10.0.0.0/8"], "v6": ["2001:db8::/32"]})", "10.0.0.0/8|2001:db8::/32"}});
  ExpectRefusals(
      {{alert, "--column"},
       {lists, "both 'block' and 'allow' hold addresses"},
       {R"([{"decisions":[{"value":"203.0.113.7"}],"source":{"range":"203.0.113.0/24"}}])",
        "both 'value' and 'range'"},
       {R"([{"src":"10.0.0.1","dst":"10.0.0.2"}])", "--column"},
       {R"([{"cidr":"10.0.0.0/8","by":"192.0.2.1"}])", "--column"},
       {R"(["10.0.0.0/8", "192.0.2.1:80"])", "'192.0.2.1:80' is not"}});
}

TEST(Json, AnAddressWithItsLengthOrItsEndBesideItIsNoHost) {
  ExpectRoutes({{R"([["203.0.113.0","203.0.113.127","ZZ"]])", "203.0.113.0/25"},
                {R"([["203.0.113.0","203.0.113.127","ZZ"]])", "203.0.113.0/25", "1"},
                {R"({"range":["203.0.113.0","203.0.113.127"]})", "203.0.113.0/25"},
                {R"([{"start":"203.0.113.0","end":"203.0.113.127"}])", "203.0.113.0/25"},
                {R"([{"start":"203.0.113.0","end":"203.0.113.127"}])", "203.0.113.0/25", "start"},
                {R"([{"ip":"203.0.113.0","prefixlen":25}])", "203.0.113.0/25"},
                {R"([{"length":25,"net":"203.0.113.0"}])", "203.0.113.0/25", "net"}});
  ExpectRefusals({{R"([["203.0.113.0",25]])", "25 may be"},
                  {R"([["203.0.113.0",25]])", "25 may be", "1"},
                  {R"([{"ip":"203.0.113.0","n":25}])", "--column"}});
}

TEST(Json, ALineMayBeOfAnyLengthAndAReaderMayLeaveEarly) {
  std::string text = "[";
  for (int i = 0; i < 60'000; ++i) text += fmt::format(R"("10.{}.{}.0/24",)", i / 256, i % 256);
  text += R"("10.255.0.0/16"])";
  EXPECT_EQ(std::ranges::count(Must(Routes(text)), '|'), 60'000);

  const auto input = Must(Input::FromBytes("f", text));
  BgpView view;
  std::vector<RouteRecord> records;
  EXPECT_TRUE(Must(Must(OpenRoutes(*input, view))->Read(records)));
  EXPECT_LT(input->stored_read(), text.size() / 2);
}

TEST(Json, RoutesKeepTheirNextHops) {
  ExpectRoutes(
      {{R"([{"dst":"default","gateway":"fe80::1","dev":"a","metric":1024,"flags":[],"pref":"medium"},
            {"dst":"10.0.0.0/8","via":{"family":"inet6","host":"fe80::1"},"dev":"a","flags":["onlink"],"metrics":[{"mtu":1300}]},
            {"type":"local","dst":"10.0.0.1","dev":"a","table":"local","flags":[]},
            {"type":"blackhole","dst":"10.0.0.7","flags":[]}])",
        "default via fe80::1 dev a metric 1024|10.0.0.0/8 via inet6 fe80::1 dev a onlink mtu "
        "1300|blackhole 10.0.0.7"},
       {R"([{"address":"10.0.0.1","prefix":null,"type":null,"nexthops":[]},
            {"prefix":"10.0.0.0/8","type":"prohibit","nexthops":[],"metric":3,"tag":"t","active":true},
            {"prefix":"10.1.0.0/16","type":"prohibit","nexthops":[],"metric":3,"tag":"t","active":true}])",
        "prohibit 10.0.0.0/8 metric 3 tag t|prohibit 10.1.0.0/16 metric 3 tag t"}});
  ExpectRefusals(
      {{R"([{"dst":"10.0.0.0/8","from":"10.1.0.0/16","dev":"a"}])", "no routes with 'from'"},
       {R"([{"dst":"10.0.0.0/8","dev":"a metric 9"}])", "not one word"},
       {R"([{"prefix":7,"type":"prohibit","nexthops":[]}])", "f:1:"}});
}

}  // namespace
}  // namespace roost
