// The kernels that read the usual packet, against the checks and the parser that any packet can
// take.
#include "lib/net/columns.h"

#include "lib/base/bits.h"
#include "lib/base/column_vectors.h"
#include "lib/synthetic/generate.h"
#include "tests/unit/support.h"

namespace roost {
namespace {

template <typename Family>
class ColumnsTest : public testing::Test {
 protected:
  using Header = IpHeader<Family>;
  static constexpr size_t kRoom = 128;

  ColumnsTest() { filter_.Add(own_); }

  // A sound packet, of which some field may then be changed to lie at or beyond a limit.
  void Draw(size_t i) {
    uint8_t* const bytes = frames_[i].data();
    for (uint8_t& byte : frames_[i]) byte = random_();
    Header& ip = HeaderAt<Header>(bytes);
    const uint16_t payload = random_.Below(24);
    constexpr std::array<uint8_t, 8> kProtocols = {6, 6, 6, 17, 17, 17, 1, 44};
    ip.protocol = kProtocols[random_.Below(kProtocols.size())];
    if (random_.Below(16) == 0) ip.hop_limit = random_.Below(3);
    if constexpr (Family::kIsV6) {
      bytes[0] = 0x60 | (bytes[0] & 15);
      ip.payload_length = payload;
    } else {
      ip.version_and_length = Ipv4Header::kPlain;
      ip.total_length = sizeof(ip) + payload - (random_.Below(16) == 0 ? 8 : 0);
      ip.fragment = random_.Below(4) == 0 ? 1 << random_.Below(16) : 0;
    }
    if (random_.Below(16) == 0) (random_.Below(2) == 0 ? ip.source : ip.destination) = own_;
    if (random_.Below(16) == 0) bytes[0] ^= 1 << random_.Below(8);
    if constexpr (!Family::kIsV6) UpdateChecksum(ip);
    if (random_.Below(16) == 0) bytes[random_.Below(sizeof(ip))] ^= 1 << random_.Below(8);
    columns_.headers[i] = &ip;
    columns_.sizes[i] = sizeof(ip) + payload + (random_.Below(4) == 0 ? random_.Below(5) - 2 : 0);
    columns_.ingress[i] = random_.Below(kMostInterfaces);
  }

  bool IsUsual(size_t i) const {
    const Header& ip = *columns_.headers[i];
    return IsWhole<Family>(frames_[i].data(), columns_.sizes[i]) && ip.hop_limit > 1 &&
           ip.header_size() == sizeof(ip) && (Family::kIsV6 || SumsRight(Sum(BytesOf(ip)))) &&
           filter_.Suspicion(ip.source) == 0 && filter_.Suspicion(ip.destination) == 0;
  }

  void CheckTransport(size_t i, bool was_read) {
    FlowKey<Family> key;
    const Header& ip = *columns_.headers[i];
    const PacketTraits traits = ParseTransport({frames_[i].data(), ip.packet_size()}, key);
    ASSERT_EQ(was_read,
              !traits.is_odd() && (ip.protocol == protocol::kTcp || ip.protocol == protocol::kUdp));
    if (!was_read) return;
    ++read_;
    const PacketTraits& ours = columns_.traits[i];
    ASSERT_EQ(columns_.keys[i], key);
    ASSERT_EQ(std::tie(ours.flags, ours.dscp, ours.transport_offset, ours.ingress),
              std::tie(traits.flags, traits.dscp, traits.transport_offset, columns_.ingress[i]));
    ASSERT_TRUE(key.protocol != protocol::kTcp || ours.detail == traits.detail);
  }

  Random random_{1};
  Address<Family> own_ = synthetic::NthFlow<Family>(1).destination;
  AddressFilter filter_;
  std::array<std::array<uint8_t, kRoom>, kBurst> frames_{};
  Columns<Family> columns_{};
  int read_ = 0;
};
TYPED_TEST_SUITE(ColumnsTest, Families);

TYPED_TEST(ColumnsTest, EveryKernelTakesExactlyTheUsualPackets) {
  Columns<TypeParam>& columns = this->columns_;
  for (const Isa isa : SupportedIsas()) {
    for (int round = 0; round < 3000; ++round) {
      columns.size = 1 + round % kBurst;
      for (size_t i = 0; i < columns.size; ++i) this->Draw(i);
      const Unusual without_keys = ReadColumns(isa, this->filter_, false, columns);
      const Unusual unusual = ReadColumns(isa, this->filter_, true, columns);
      ASSERT_EQ(without_keys, (Unusual{unusual.headers, unusual.padded, 0}));
      ASSERT_EQ((unusual.headers | unusual.padded | unusual.transports) & ~FirstBits(columns.size),
                0);
      for (size_t i = 0; i < columns.size; ++i) {
        ASSERT_EQ(columns.destinations[i], columns.headers[i]->destination);
        ASSERT_EQ(!HasBit(unusual.headers, i), this->IsUsual(i)) << ToString(isa) << " " << round;
        if (HasBit(unusual.headers, i)) continue;
        ASSERT_EQ(HasBit(unusual.padded, i), columns.headers[i]->packet_size() < columns.sizes[i]);
        ASSERT_NO_FATAL_FAILURE(this->CheckTransport(i, !HasBit(unusual.transports, i)));
      }
    }
  }
  EXPECT_GT(this->read_, 10'000);
}

TYPED_TEST(ColumnsTest, TheFilterSuspectsEveryAddressThatIsNotForwarded) {
  for (uint32_t start = 0; start <= UINT16_MAX; ++start) {
    for (const uint8_t rest : {0, 1, 255}) {
      Address<TypeParam> address;
      address.bytes.fill(rest);
      StoreRaw(&address, static_cast<uint16_t>(start));
      if (IpAddress(address).IsUnicast() && !IpAddress(address).IsLinkLocal()) continue;
      ASSERT_NE(this->filter_.Suspicion(address), 0) << ToString(IpAddress(address));
    }
  }
  EXPECT_NE(this->filter_.Suspicion(this->own_), 0);
}

TEST(ColumnVectors, SeeEveryPlace) {
  for (size_t place = 0; place < kBurst; ++place) {
    uint16_t sizes[kBurst];
    uint64_t words[kBurst];
    Fill(sizes, uint16_t{40'000});
    Fill(words, uint64_t{7});
    EXPECT_TRUE(AreAlike(words, UINT64_MAX) && AreAtMost(sizes, 40'000));
    ++sizes[place];
    words[place] |= uint64_t{1} << 48;
    EXPECT_FALSE(AreAlike(words, UINT64_MAX << 48) || AreAtMost(sizes, 40'000));
    EXPECT_TRUE(AreAlike(words, UINT64_MAX >> 16));
    EXPECT_EQ(Total(sizes), kBurst * 40'000 + 1);
  }
}

}  // namespace
}  // namespace roost
