#include "lib/formats/routes/route_file.h"

#include <absl/strings/str_cat.h>

#include <random>
#include <set>

#include "lib/base/text.h"
#include "lib/formats/routes/coverage.h"
#include "tests/unit/route_files.h"

namespace roost {
namespace {

using namespace std::string_literals;

TEST(RouteList, ReadsTheSamePrefixesHoweverTheyAreSaved) {
  const std::string plain = "10.1.0.0/16\n10.2.0.7\n";
  for (
      const std::string& text : {
          plain,
          "10.1.0.0/16\r10.2.0.7"s,
          "name,network\n\"two\nlines\",10.1.0.0/16\nb,10.2.0.7\n"s,
          "\xef\xbb\xbf# list\r\n\r\n 10.1.0.0/16 ; one\r\n10.2.0.7/32\t// two\r\n\x1a"s,
          "\xc2\xa0"
          "10.1.0.0/16\xe2\x80\x8b\n\xef\xbb\xbf"
          "10.2.0.7 # b\xfcro\n"s,
          "\xff\xfe" + Widened(plain, false),
          "\xfe\xff" + Widened(plain, true),
          "\xff\xfe\0\0"s + Widened(Widened(plain, false), false),
          "\0\0\xfe\xff"s + Widened(Widened(plain, true), true),
          "\xef\xbb\xbf# b\xfcro\n" + plain,
          "Stra\xdf"
          "e;Prefix\nb\xfcro;10.1.0.0/16\n5\x80;10.2.0.7\n"s,
          "10.1.0.0/16,b\xfcro\n10.2.0.7,\xe9t\xe9\n"s,
          "# list\xe2\x80\xa8" + plain,
          "10.1.0.0 255.255.0.0\n10.2.0.7/255.255.255.255\n"s,
          "10.1.0.0-10.1.255.255\n10.2.0.7 \xe2\x80\x93 10.2.0.7\n"s,
          "10.1.0.0\t10.1.255.255\t16\t99\tsome net\n10.2.0.7\ta host\n"s,
          "10.1.0.0/16,one\n\"10.2.0.7\",\"two, too\"\n"s,
          "Our networks,\n,\nName,Prefix\none,10.1.0.0/16\n\"two\nlines\",10.2.0.7\n,\n"s,
          "Name;Network;Mask\none;10.1.0.0;255.255.0.0\n;10.2.0.7;32\n"s,
          "Network,CIDR\n10.1.0.0,/16\n10.2.0.7,\n"s,
          "Network,CIDR\noffice,10.1.0.0/16\nlab,10.2.0.7/32\n"s,
          "Grund;Netz\neins;10.1.0.0/16\nzwei;10.2.0.7\n"s,
          "start,end\n10.1.0.0,10.1.255.255\n10.2.0.7,10.2.0.7\n"s,
          "attacker\n10.1.0.0/16\n10.2.0.7\n"s,
          "\"Angreifer, böse\"\r\n\"10.1.0.0/16\"\r\n\"10.2.0.7\"\r\n"s,
          "start,count\n10.1.0.0,65536\n10.2.0.7,1\n"s,
          "Start\tEnd\tNetblock\tAttacks\n10.1.0.0\t10.1.255.255\t16\t9\n10.2.0.7\t10.2.0.7\t32\t9\n"s,
          "prefix\n10.1.0.0/16\n10.2.0.7\n"s,
      }) {
    EXPECT_EQ(Routes(text), StatusOr<std::string>("10.1.0.0/16|10.2.0.7"))
        << Escape(text) << Routes(text).status();
  }
}

TEST(RouteList, CoversARangeWithTheFewestPrefixes) {
  EXPECT_EQ(Must(Routes("10.0.0.1-10.0.0.8")), "10.0.0.1|10.0.0.2/31|10.0.0.4/30|10.0.0.8");
  EXPECT_EQ(Must(Routes("0.0.0.0-255.255.255.255\n::-::1")), "default|::/127");
}

TEST(RouteList, RefusesWithFileLineAndCause) {
  for (const auto& [text, error] : std::vector<std::pair<std::string, std::string>>{
           {"10.0.0.0/8\n\n10.0.0.1/8\n", "f:3: 10.0.0.1/8 has host bits"},
           {"10.0.0.0/8\r\n10.00.0.0/16\r\n", "f:2: '10.00.0.0' has a leading zero"},
           {"apple\nbanana\n10.0.0.0/8\n", "f:1: 'apple' is not"},
           {"l0.0.0.1\n10.0.0.0/8\n", "f:1: 'l0.0.0.1' is not"},
           {"2001:db8:zz\n10.0.0.0/8\n", "f:1: '2001:db8:zz' is not"},
           {"10.0.0.0/8\nb\xc3\xbcro\n", "f:2: 'büro' is not"},
           {"10.0.0.0/8\nb\xfcro\x80\n", R"(f:2: 'b\xfcro\x80' (not UTF-8) is not)"},
           {"\xff\xfe" + Widened("10.0.0.0/8\n", false) + "\x3d\xd8\x26\xdc", "f:2: '🐦' is not"},
           {"10.0.0.0/8\nbanana\n", "f:2: 'banana' is not"},
           {"10.0.0\n10.0.0.0/8\n", "f:1: '10.0.0' is not"},
           {"10.0.0.0/8\n10.1.", "f:2: '10.1.' is not"},
           {"<html>\n<body>Not found</body>\n", "f:1: '<html>' is not"},
           {"10.0.0.0/8 vai 10.0.0.1\n", "f:1: unexpected word 'vai'"},
           {"10.0.0.0/8 10.0.0.1\n", "f:1: '10.0.0.1' is ambiguous"},
           {"10.0.0.5 10.7.0.9\n", "f:1: two addresses are ambiguous"},
           {"10.0.0.0,24\n", "f:1: 24 may be a length"},
           {"10.0.0.0 0.0.0.255\n", "wildcard mask"},
           {"10.0.0.9-10.0.0.1\n", "runs backwards"},
           {"10.0.0.0\t10.0.0.255\t23\n", "is not a /23"},
           {"prefix,why\n10.0.0.0/8,\"open\n", "f:2: a quotation mark"},
           {"prefix,why\n,no prefix\n", "f:2:"},
           {"10.0.0.0/8 from 10.1.0.0/16 via 10.0.0.1\n", "no routes with 'from'"},
           {"10.0.0.0/8\n" + std::string(100'000, 'x'), "f:2: the line is longer"},
           {"\xff\xfe" + Widened("10.0.0.0/8", false) + "1", "cut off"},
           {"\x1f\x8b\x08\0\0\0\0\0\0\x03\x33"s, "cut off or damaged"},
       }) {
    EXPECT_TRUE(Says(Routes(text).status(), error)) << Quote(text);
  }
}

TEST(RouteList, RefusesOtherEncodingsWithLineAndCause) {
  const std::string two = "\xff\xfe" + Widened("10.0.0.0/8\r\n10.1.0.0/16\r\n", false);
  const std::string advice = "; text must be UTF-8, or UTF-16 or UTF-32 with a byte-order mark";
  ExpectRefusals({
      {Widened("10.0.0.0/8\n", false), "f:1: this is neither text nor MRT" + advice},
      {Widened("10.0.0.0/8\n", true), "f:1: this is neither text nor MRT" + advice},
      {"10.2.0.0/16 # one\n" + two, "f:2: the line holds a zero byte" + advice},
      {two + "1", "f:3: the UTF-16 text is cut off"},
      {two + "\x3d\xd8", "f:3: the UTF-16 text is cut off"},
      {two + "\x26\xdc" + Widened("\n", false), "f:3: the byte-order mark says UTF-16"},
      {"\xff\xfe" + Widened("[\n\n", false) + "\x26\xdc", "f:3: the byte-order mark says UTF-16"},
      {"[\n\"b\xfcro\"]", "f:2: this is not JSON: invalid string: ill-formed UTF-8"},
      {"prefix,dev\n10.0.0.0/8,b\xfcro\n", R"(f:2: the port 'b\xfcro' (not UTF-8))"},
      // Latin-1's no-break space makes neither a title of a row nor a remark of a length.
      {"\xa0"
       "10.0.0.0/8,a\n10.1.0.0/16,b\n",
       R"(f:1: '\xa010.0.0.0' (not UTF-8))"},
      {"2001:db8::/32\xa0,a\n10.1.0.0/16,b\n", "(not UTF-8)"},
      {"10.0.0.0,\xa0"
       "24\n",
       R"(f:1: '\xa024' (not UTF-8) may be a length)"},
  });
}

// The file is read 64 KiB at a time.
TEST(RouteList, ACharacterOrALineEndMaySpanTwoReads) {
  for (size_t padding = 32'750; padding < 32'770; ++padding) {
    const std::string comment = "#" + std::string(padding, 'x');
    const std::string rest = absl::StrCat("\r\n", comment, "\r\n\xe2\x80\x8b", "10.0.0.1/8");
    ExpectRefusals({{"\xff\xfe" + Widened(comment, false) + "\x3d\xd8\x26\xdc" +
                         Widened("\r\n10.0.0.1/8", false),
                     "f:2: 10.0.0.1/8 has host bits"},
                    {comment + rest, "f:3: 10.0.0.1/8 has host bits"},
                    {absl::StrCat(comment, "x", rest), "f:3: 10.0.0.1/8 has host bits"}});
  }
}

TEST(RouteList, ARowIsNotCutDownToItsFirstAddress) {
  std::vector<FileCase> cases;
  for (const char* text :
       {"10.0.0.0,office,24", "10.0.0.0,office,/24", "10.0.0.0|x|255.255.0.0",
        "10.0.0.0\tx\t0.0.255.255", "10.0.0.0,x,0xffff0000", "10.0.0.0,x,10.0.0.99",
        "7,10.0.0.1,x,10.9.0.0/16", "10.0.0.0 24", "2001:db8::,x,32", "10.0.0.5,10.7.0.9",
        "Netz,Laenge\n10.0.0.0,24", "network,width\n10.0.0.0,24", "ip,x\n10.0.0.0,255.255.255.0",
        "start,until\n10.0.0.0,10.0.0.99", "network,bit count\n10.0.0.0,8",
        "10.1.0.0/16\nTABLE_DUMP2|1|B|192.0.2.9|64496|198.18.0.0/16|64496|IGP|192.0.2.9|0|0||NAG||",
        "10.1.0.0/16\nafrinic|ZA|ipv4|198.18.0.0|65536|20071126|allocated"}) {
    cases.push_back({text, "--column"});
  }
  for (const char* text : {"IP Address,Ending IP x\n10.0.0.0,10.0.0.255",
                           "ip,CIDR block\n10.0.0.5,10.0.0.0/24", "src,dst\n10.0.0.1,10.0.0.2",
                           "start,many\n10.0.0.0,256", "AU|ipv4|10.0.0.0|768|20110811|assigned"}) {
    cases.push_back({text, "--column"});
  }
  ExpectRefusals(cases);
  ExpectRefusals({{"start,end\n10.0.1.0,10.0.3", "f:2: '10.0.3' is not"},
                  {"start,end\n10.0.1.10,50", "f:2: '50' is not"},
                  {"start,count,name\n10.0.1.0,,a", "f:2: the count must be"}});
  for (const char* header :
       {"Start IP,Host Count", "ip_start,num_hosts", "range_start,block_size",
        "Starting IP,number of addresses", "first,Total IPs", "start,addresses"}) {
    ExpectRoutes({{fmt::format("{}\n10.0.0.0,256", header), "10.0.0.0/24"}});
  }
  ExpectRoutes(
      {{"Prefix Length,Base\n24,10.0.0.0", "10.0.0.0/24"},
       {"Mask,Network ID\n255.255.255.0,10.0.0.0", "10.0.0.0/24"},
       {"Base,Length\n10.0.0.0,24", "10.0.0.0/24", "base"},
       {"IP Address,Ending IP\n10.0.0.0,10.0.0.255", "10.0.0.0/24"},
       {"type|start|value\nipv6|2001:db8::|35\nipv4|10.0.0.0|2", "2001:db8::/35|10.0.0.0/31"},
       {"attacker,country,hits\n10.0.0.8,US,30", "10.0.0.8"},
       {"first_seen,dst_ip,dst_port\n2026-01-01,10.0.0.0,22", "10.0.0.0"},
       {"10.0.4.0\t10.0.7.255\t803\tAU", "10.0.4.0/22"},
       {"sep=,\nattacker\n10.0.0.1", "10.0.0.1"}});
  ExpectRoutes({{"10.0.0.0/8,x,24", "10.0.0.0/8"},
                {"10.0.0.7\t12\n10.0.0.0,65536\n10.0.0.8,32", "10.0.0.7|10.0.0.0|10.0.0.8"},
                {"10.0.0.0,seen 24 times,2026-01-02 03:04:05,1.2.3.4.5", "10.0.0.0"},
                {"ip,count,port\n10.0.0.0,24,22", "10.0.0.0"},
                {"first,size\n10.0.0.0,6\n::,3", "10.0.0.0/30|10.0.0.4/31|::/127|::2"}});
}

TEST(RouteList, ARecordWithTwoEntriesIsRefused) {
  ExpectRefusals({{"10.0.0.0/8,x,24,10.9.9.9", "holds both 10.0.0.0/8 and '10.9.9.9'"},
                  {"network,ip\n203.0.113.0/24,203.0.113.7", "f:2: the record holds both"},
                  {"ip,cidr\n203.0.113.7,203.0.113.0/24", "--column"},
                  {"address,reporter\n10.0.0.1,10.0.0.9", "--column"},
                  {"// today\n[\"10.0.0.1\",\"10.0.0.2\",\"::1\"]", ":2: this is JSON"},
                  {"# today\n[\"10.0.0.1\",\"10.0.0.2\",\"::1\"]", ":2: this is JSON"},
                  {"203.0.113.0/24;203.0.113.7", "--column"}});
  ExpectRoutes({{"network,first,broadcast\n10.0.0.0/24,10.0.0.0,10.0.0.255", "10.0.0.0/24"}});
}

TEST(RouteList, AnAddressWithItsLengthOrItsEndBesideItIsNoHost) {
  for (const char* column : {"", "1"}) {
    for (const char* text :
         {"203.0.113.0,203.0.113.127,ZZ", "203.0.113.0;203.0.113.127",
          "\"203.0.113.0\",\"203.0.113.127\",\"ZZ\"", "203.0.113.0 203.0.113.127",
          "203.0.113.0,255.255.255.128", "203.0.113.0;/25"}) {
      ExpectRoutes({{text, "203.0.113.0/25", column}});
    }
    ExpectRoutes({{"10.0.0.5,10.0.0.9,x", "10.0.0.5|10.0.0.6/31|10.0.0.8/31", column}});
    ExpectRefusals({{"203.0.113.0;25", "f:1: 25 may be", column},
                    {"203.0.113.0,25", "f:1: 25 may be", column}});
  }
  ExpectRoutes({{"203.0.113.0,25\n203.0.113.7,25", "203.0.113.0|203.0.113.7", "1"},
                {"203.0.113.0 ; 25 reports", "203.0.113.0"},
                {"src,dst\n10.0.0.5,10.0.0.9", "10.0.0.5", "src"}});
}

TEST(RouteList, TakesTheColumnThatItsUserNames) {
  ExpectRoutes(
      {{"10.0.0.0,x,24\n", "10.0.0.0", "1"},
       {"a 10.0.0.1  10.2.0.0/16 b\n", "10.2.0.0/16", "3"},
       {"Our list\npeer;Ziel;gw\n10.0.0.1;10.2.0.0/16;10.0.0.9\n", "10.2.0.0/16 via 10.0.0.9",
        "ziel"},
       {"peer,what\n10.0.0.1,10.2.0.7\npeer,what\n10.0.0.1,10.2.0.8\n", "10.2.0.7|10.2.0.8", "2"},
       {"# by the NOC\n# seen,bad host,24\n1,10.0.0.0,24\n", "10.0.0.0", "bad host"},
       {"network,width\n10.0.0.0,24\n", "10.0.0.0", "network"},
       {"network,mask,gateway\n10.0.0.0,24,10.9.0.1\n", "10.0.0.0/24 via 10.9.0.1", "network"},
       {"network,mask,gateway\n10.0.0.0,24,10.9.0.1\n", "10.9.0.1", "gateway"},
       {"bad hosts\n10.0.0.1\n", "10.0.0.1", "bad hosts"}});
  ExpectRefusals(
      {{"a,b\n10.0.0.1,10.0.0.2\n", "f:2: no column is named 'c'; the header is 'a,b'", "c"},
       {"10.0.0.1,10.0.0.2\n", "give --column a number", "c"},
       {"10.0.0.1,10.0.0.2\n", "f:1: column 3 holds no prefix", "3"},
       {"10.0.0.1,10.0.0.2\n10.0.0.1,none\n", "f:2: 'none'", "2"}});
  ExpectRefusals({{"name,remark\na,10.0.0.1\nb,//::1\n", "f:3: a prefix is missing"}});
}

TEST(Coverage, CountsAsMarkingEachAddressDoes) {
  std::mt19937 random(1);
  Coverage coverage;
  std::set<Prefix<Ipv4>> live;
  for (int step = 1; step <= 3000; ++step) {
    const auto prefix = Prefix<Ipv4>::Of(Address<Ipv4>::FromNumber(random() % 4096),
                                         static_cast<int>(25 + random() % 8));
    const bool withdraws = random() % 3 != 0;
    coverage.Add({{{}, prefix}, withdraws ? RouteRecord::kWithdraw : RouteRecord::kAnnounce});
    withdraws ? void(live.erase(prefix)) : void(live.insert(prefix));
    if (step % 500 != 0) continue;
    std::set<uint32_t> marked;
    for (const Prefix<Ipv4>& one : live) {
      for (uint32_t n = one.address.number(); n <= one.Last().number(); ++n) marked.insert(n);
    }
    EXPECT_EQ(coverage.Addresses(false), marked.size());
  }
  coverage.Add({{{}, Must(ParsePrefix("::/0"))}});
  EXPECT_EQ(coverage.Addresses(true), 0x1p128L);
}

TEST(Text, WhatIsVisibleStaysAndTheRestIsEscaped) {
  EXPECT_EQ(Escape("/tmp/büro/東京"), "/tmp/büro/東京");
  EXPECT_EQ(Escape("\x1b[2J\xc2\x9b\xe2\x80\xa8\xfc\xc0\xaf\xed\xa0\x80"),
            R"(\x1b[2J\xc2\x9b\xe2\x80\xa8\xfc\xc0\xaf\xed\xa0\x80)");
  EXPECT_TRUE(Quote(std::string(79, 'x') + "ééé").ends_with("xé...'"));
}

TEST(Text, AHintIsNearOrNamesAll) {
  const std::array<std::string_view, 4> known = {"dscp", "drop", "proto", "accept"};
  EXPECT_EQ(Hint("deny", known), "did you mean 'drop'?");
  EXPECT_EQ(Hint("protocol", known), "did you mean 'proto'?");
  EXPECT_EQ(Hint("ACCEPT", known), "did you mean 'accept'?");
  EXPECT_EQ(Hint("dump", known), "expected one of: dscp, drop, proto, accept");
}

TEST(RouteList, ReadsIpRouteAndSkipsWhatIsNotARouteOfOurs) {
  EXPECT_EQ(Must(Routes("default via 10.0.0.1 dev a proto dhcp src 10.0.0.2 metric 100 \n"
                        "10.9.0.0/16 \n"
                        "\tnexthop via 10.0.0.1 dev a weight 1\n"
                        "\tnexthop via inet6 fe80::1 dev b weight 3 linkdown\n"
                        "10.8.0.0/16 via 10.0.0.1 dev a table 7\n"
                        "local 10.0.0.2 dev a table local proto kernel scope host\n"
                        "::1 dev lo proto kernel metric 256 pref medium\n"
                        "fe80::/64 dev a proto kernel metric 256 pref medium\n"
                        "unreachable default dev lo metric 1024 pref medium\n"
                        "W 10.7.0.0/16\n")),
            "default via 10.0.0.1 dev a metric 100|10.9.0.0/16\n"
            "\tnexthop via 10.0.0.1 dev a weight 1\n\tnexthop via inet6 fe80::1 dev b weight 3|"
            "unreachable ::/0 metric 1024|10.7.0.0/16 gone");
}

TEST(RouteSyntax, WhatIsShownReadsBackTheSame) {
  for (const char* text : {"default via inet6 fe80::1 dev a", "default via fe80::1 dev a tag x",
                           "::/0 dev a", "blackhole ::/0", "prohibit default metric 4294967295",
                           "10.0.0.1 via 10.9.9.9 dev a onlink"}) {
    EXPECT_EQ(FormatRoute(Must(ParseRoute(text))), text);
    EXPECT_EQ(Must(Routes(text)), text);
  }
  EXPECT_TRUE(Says(ParseRoute("10.0.0.0/8 via 10.0.0.1 via 10.0.0.2").status(), "twice"));
  EXPECT_TRUE(Says(ParseRoute("blackhole 10.0.0.0/8 via 10.0.0.1").status(), "no next hop"));
  EXPECT_TRUE(Says(ParseRoute("10.0.0.0/8 metrik 1").status(), "did you mean 'metric'"));
}

TEST(BgpView, APrefixStaysWhileAnyPeerHasIt) {
  BgpView view;
  const IpPrefix prefix = Must(ParsePrefix("10.0.0.0/8"));
  const BgpPeer a = {Must(ParseAddress("192.0.2.1"))};
  const BgpPeer b = {Must(ParseAddress("192.0.2.2"))};
  EXPECT_TRUE(view.Announce(prefix, a, 0, a.address));
  EXPECT_FALSE(view.Announce(prefix, b, 0, b.address));
  EXPECT_EQ(FormatRoute(view.Withdraw(prefix, a, 0).value().route), "10.0.0.0/8 via 192.0.2.2");
  EXPECT_EQ(view.Withdraw(prefix, b, 0).value().kind, RouteRecord::kWithdraw);
}

}  // namespace
}  // namespace roost
