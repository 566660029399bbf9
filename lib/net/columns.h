// Reads the IP headers of a burst into columns, and tells the usual packets from the rest.
//
// This is the one look that the usual packet's headers get. It decides nothing about any other: the
// caller checks and parses those in full. columns_avx2.h and columns_avx512.h have the twins that
// take eight and sixteen IPv4 packets.
#pragma once

#include <cstdint>
#include <cstring>

#include "lib/base/bits.h"
#include "lib/base/isa.h"
#include "lib/base/pages.h"
#include "lib/net/address_filter.h"
#include "lib/net/checksum.h"
#include "lib/net/transport.h"

namespace roost {

template <typename Family>
struct alignas(kCacheLine) Columns {
  Bytes Packet(size_t i) const { return {reinterpret_cast<const uint8_t*>(headers[i]), sizes[i]}; }

  // These are given. A fixed header and 16 bytes more can be read, however short the packet is.
  IpHeader<Family>* headers[kBurst];
  uint16_t sizes[kBurst];  // Of all that follows the Ethernet header, until the packet is checked.
  InterfaceId ingress[kBurst];

  Address<Family> destinations[kBurst];

  // Only for flows and rules.
  FlowKey<Family> keys[kBurst];
  PacketTraits traits[kBurst];

  size_t size;
  uint32_t odd;  // A bit for each packet whose traits say so.

  PacketFacts facts[kBurst];  // Only for rules that read them.
};

// Each has a bit for each packet. Unless it fills two registers, GCC returns it through memory.
struct alignas(8) Unusual {
  bool operator==(const Unusual&) const = default;

  // For a kernel that has judged every lane in every way.
  Unusual Among(size_t count) const {
    const uint32_t sound = FirstBits(count) & ~headers;
    return {headers & FirstBits(count), padded & sound, transports & sound};
  }

  uint32_t headers = 0;     // Unsound, with options, a suspect address or no hop left.
  uint32_t padded = 0;      // Shorter than its frame.
  uint32_t transports = 0;  // Its key and traits are not set: it is no whole TCP or UDP packet.
};

// Fills in the destinations, and with `keys` the keys and traits too.
template <typename Family>
Unusual ReadColumns(Isa isa, const AddressFilter& filter, bool keys, Columns<Family>& columns);

// What the usual transport headers show, and how long they must be for that.
struct UsualTransport {
  uint32_t least_size;
  uint8_t flags;
};
inline constexpr UsualTransport kUsualTcp = {transport_internal::kTcpFlagsOffset + 1,
                                             PacketTraits::kHasPorts | PacketTraits::kHasTcpFlags};
inline constexpr UsualTransport kUsualUdp = {4, PacketTraits::kHasPorts};

// Which word of a plain IPv4 packet holds what.
struct Ipv4Words {
  static constexpr int kFragment = 1;
  static constexpr int kProtocol = 2;
  static constexpr int kSource = 3;
  static constexpr int kDestination = 4;
  static constexpr int kPorts = 5;
};

// Its hop limit is above one if any of these is set in the word with its protocol.
inline constexpr uint32_t kHopsLeftBitsOfWord = 0xfe;

// What makes an IPv4 packet a fragment, in its header's second word as that lies.
inline constexpr uint32_t kFragmentBitsOfWord =
    SwapBytes<uint32_t>(Ipv4Header::kMoreFragments | Ipv4Header::kOffset);

struct PortableColumns {
  template <bool Keys, typename Family>
  static Unusual Read(const AddressFilter& filter, Columns<Family>& columns) {
    Unusual unusual;
    const size_t count = columns.size;
    // Behind an IPv6 header, the TCP flags lie in the frame's second cache line.
    for (size_t i = 0; Keys && Family::kIsV6 && i < count; ++i)
      Prefetch(BytesOf(columns.headers[i][1]).data() + transport_internal::kTcpFlagsOffset);
    for (size_t i = 0; i < count; ++i) {
      const IpHeader<Family>& ip = *columns.headers[i];
      columns.destinations[i] = ip.destination;
      if (!IsPlain(ip, columns.sizes[i]) || ip.hop_limit <= 1 ||
          (filter.Suspicion(ip.source) | filter.Suspicion(ip.destination)) != 0) [[unlikely]] {
        unusual.headers |= 1U << i;
        continue;
      }
      if (ip.packet_size() != columns.sizes[i]) [[unlikely]]
        unusual.padded |= 1U << i;
      if (Keys && !ReadTransport(ip, columns, i)) [[unlikely]]
        unusual.transports |= 1U << i;
    }
    return unusual;
  }

 private:
  static bool IsFragment(const Ipv4Header& ip) {
    return (ip.fragment & (Ipv4Header::kMoreFragments | Ipv4Header::kOffset)) != 0;
  }
  static bool IsFragment(const Ipv6Header& /*ip*/) { return false; }  // Not if TCP or UDP is next.

  // No branch tells TCP from UDP, since none could be predicted.
  template <typename Family>
  static bool ReadTransport(const IpHeader<Family>& ip, Columns<Family>& columns, size_t i) {
    static constexpr auto kByProtocol = [] {
      std::array<UsualTransport, 256> all{};
      all.fill({UINT32_MAX, 0});
      all[protocol::kTcp] = kUsualTcp;
      all[protocol::kUdp] = kUsualUdp;
      return all;
    }();
    const uint8_t number = ip.protocol;
    const UsualTransport usual = kByProtocol[number];
    if (ip.packet_size() - sizeof(ip) < usual.least_size || IsFragment(ip)) return false;
    const uint8_t* const transport = BytesOf(ip).data() + sizeof(ip);
    const uint64_t rest = uint64_t{number} << 32 | LoadRaw<uint32_t>(transport);
    const uint64_t traits = usual.flags | (ip.traffic_class() >> 2) << 8 |
                            transport[transport_internal::kTcpFlagsOffset] << 16 |
                            uint64_t{columns.ingress[i]} << 32 | sizeof(ip) << 48;
    std::memcpy(static_cast<void*>(&columns.keys[i]), &ip.source, 2 * sizeof(ip.source));
    StoreRaw(&columns.keys[i].source_port, rest);
    StoreRaw(&columns.traits[i], traits);
    return true;
  }
};

static_assert(offsetof(PacketTraits, dscp) == 1 && offsetof(PacketTraits, detail) == 2 &&
              offsetof(PacketTraits, ingress) == 4 &&
              offsetof(PacketTraits, transport_offset) == 6);

}  // namespace roost
