#include "lib/base/random.h"
#include "lib/net/checksum.h"
#include "lib/net/discovery.h"
#include "lib/net/fragment.h"
#include "lib/net/icmp.h"
#include "lib/net/reassembly.h"
#include "lib/net/transport.h"
#include "tests/unit/support.h"

namespace roost {
namespace {

Datagram EchoOfSize(bool is_v6, size_t size) {
  Datagram body(size);
  for (size_t i = 0; i < size; ++i) body[i] = Mix(i);
  return BuildIcmp(EchoRequest(Must(ParseAddress(is_v6 ? "2001:db8::1" : "192.0.2.1")),
                               Must(ParseAddress(is_v6 ? "2001:db8::2" : "192.0.2.2")), 7, body));
}

std::vector<Datagram> Fragments(const Datagram& packet, size_t mtu) {
  std::vector<Datagram> pieces;
  Fragment(packet, mtu, 9, [&](size_t size) { return pieces.emplace_back(size).data(); });
  return pieces;
}

TEST(Address, RefusesWhatIsAmbiguous) {
  EXPECT_TRUE(Says(ParsePrefix("10.0.0.1/24").status(), "host bits"));
  EXPECT_TRUE(Says(ParsePrefix("010.0.0.0/8").status(), "leading zero"));
  EXPECT_TRUE(Says(ParsePrefix("10.0.0.0/08").status(), "leading zero"));
  EXPECT_TRUE(Says(ParsePrefix("10.0.0.0/33").status(), "0 to 32"));
  EXPECT_TRUE(Says(ParsePrefix("10.0.0.0/255.0.255.0").status(), "not a netmask"));
  EXPECT_TRUE(Says(ParsePrefix("10.1/16").status(), "not an IP address"));
  EXPECT_TRUE(Says(ParsePrefix("\x1b[2J").status(), "\\x1b"));
  EXPECT_EQ(ToString(Must(ParsePrefix("2001:DB8:0::1"))), "2001:db8::1/128");
}

TEST(Checksum, TheUpdateEqualsAFullComputationForEveryIdentification) {
  Datagram packet = EchoOfSize(false, 0);
  auto& ip = HeaderAt<Ipv4Header>(packet.data());
  for (uint32_t identification = 0; identification <= UINT16_MAX; ++identification) {
    ip.identification = identification;
    ip.hop_limit = 64;
    UpdateChecksum(ip);
    if (ip.checksum == 0) ip.checksum = 0xffff;  // The other way to write it.
    DecrementHopLimit(ip);
    uint32_t sum = 0;
    for (size_t i = 0; i < sizeof(ip); i += 2) sum += i == 10 ? 0 : packet[i] << 8 | packet[i + 1];
    while (sum > 0xffff) sum = (sum & 0xffff) + (sum >> 16);
    ASSERT_EQ(ip.checksum, sum ^ 0xffff);
  }
}

TEST(Fragments, ReassembleInAnyOrder) {
  for (const bool is_v6 : {false, true}) {
    const Datagram packet = EchoOfSize(is_v6, 5001);
    std::vector<Datagram> pieces = Fragments(packet, 1280);
    ASSERT_EQ(pieces.size(), is_v6 ? 5 : 4);
    std::ranges::shuffle(pieces, Random(1));
    Reassembler reassembler;
    for (size_t i = 0; i + 1 < pieces.size(); ++i) {
      EXPECT_LE(pieces[i].size(), 1280);
      EXPECT_FALSE(reassembler.Add(pieces[i], {}));
    }
    EXPECT_EQ(reassembler.Add(pieces.back(), {}), packet);
  }
}

TEST(Fragments, AnOverlapDiscardsTheDatagram) {
  const Datagram packet = EchoOfSize(false, 2000);
  Reassembler reassembler;
  EXPECT_FALSE(reassembler.Add(Fragments(packet, 1500)[0], {}));
  EXPECT_FALSE(reassembler.Add(Fragments(packet, 1280)[1], {}));
  EXPECT_FALSE(reassembler.Add(Fragments(packet, 1500)[1], {}));
}

TEST(Transport, FindsPortsBehindExtensionHeadersButNotInLaterFragments) {
  Datagram packet = EchoOfSize(true, 0);
  packet.resize(sizeof(Ipv6Header));
  HeaderAt<Ipv6Header>(packet.data()).protocol = protocol::kHopByHop;
  Append(packet, Datagram{protocol::kFragment, 0, 1, 4, 0, 0, 0, 0});
  Append(packet, Datagram{protocol::kUdp, 0, 0, 1, 0, 0, 0, 9});
  Append(packet, Datagram{0, 80, 0, 53, 0, 8, 0, 0});
  FlowKey<Ipv6> key;
  EXPECT_EQ(ParseTransport(packet, key).flags, PacketTraits::kHasPorts | PacketTraits::kFragment);
  EXPECT_EQ(key.destination_port, 53);
  EXPECT_TRUE(ParseTransport(Bytes(packet).first(58), key).Has(PacketTraits::kHidesPorts));
  EXPECT_TRUE(ParseTransport(Bytes(packet).first(50), key).Has(PacketTraits::kHidesPorts));

  packet[50] = 1;
  EXPECT_EQ(ParseTransport(packet, key).flags,
            PacketTraits::kFragment | PacketTraits::kLaterFragment);
  EXPECT_EQ(key.destination_port, 0);
  EXPECT_EQ(key.protocol, protocol::kUdp);
}

TEST(Icmp, NoErrorAnswersAnError) {
  for (const bool is_v6 : {false, true}) {
    const Datagram echo = EchoOfSize(is_v6, 2000);
    ASSERT_TRUE(DeservesError(echo));
    IcmpMessage error = ErrorAbout(echo, IcmpError::kTimeExceeded, 0);
    error.source = DestinationOf(echo);
    const Datagram packet = BuildIcmp(error);
    EXPECT_EQ(packet.size(), is_v6 ? 1280 : 576);
    EXPECT_FALSE(DeservesError(packet));
    EXPECT_EQ(QuotedEcho(ParseIcmp(packet).value()), 7);
  }
}

TEST(Discovery, AForwardedSolicitationIsInvalid) {
  const MacAddress mac = Must(ParseMac("02:00:00:00:00:01"));
  DiscoveryFrame frame =
      BuildDiscovery({true, Must(ParseAddress("2001:db8::12:3456")), LinkLocalOf(mac)}, mac, {});
  EXPECT_EQ(ToString(frame.destination), "33:33:ff:12:34:56");
  EXPECT_EQ(ToString(ParseNdp(frame.body).value().peer), "fe80::ff:fe00:1");
  DecrementHopLimit(HeaderAt<Ipv6Header>(frame.body.data()));
  EXPECT_FALSE(ParseNdp(frame.body));
}

}  // namespace
}  // namespace roost
