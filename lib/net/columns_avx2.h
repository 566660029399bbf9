// Reads eight IPv4 headers at a time, a lane each.
#pragma once

#include "lib/base/vectors_avx2.h"
#include "lib/net/columns.h"

namespace roost {

class Avx2Columns : Ipv4Words {
 public:
  template <bool Keys>
  [[ROOST_AVX2]] static Unusual Read(const AddressFilter& filter, Columns<Ipv4>& columns) {
    const size_t count = columns.size;
    for (size_t i = count; i % 8 != 0; ++i) columns.headers[i] = columns.headers[0];
    Unusual unusual;
    for (size_t i = 0; i < count; i += 8) {
      Eight words[8];
      const auto header_at = [&](size_t lane) { return columns.headers[i + lane]; };
      avx2::LoadColumns(header_at, 0, words);
      avx2::LoadColumns(header_at, 16, words + 4);
      avx2::Store(&columns.destinations[i], words[kDestination]);
      const Eight size = (words[0] >> 24) | (words[0] >> 8 & 0xff00);
      const Eight available = avx2::LoadWidened(&columns.sizes[i]);
      const Eight sound = (words[0] & 0xff) == Ipv4Header::kPlain && SumsRight(words) &&
                          avx2::Max(size, Eight{} + uint32_t{sizeof(Ipv4Header)}) == size &&
                          avx2::Max(size, available) == available;
      const Eight plain = sound & ~(StartsOddly(words[kSource]) | StartsOddly(words[kDestination]) |
                                    ((words[kProtocol] & kHopsLeftBitsOfWord) == 0));
      unusual.headers |= ((avx2::Signs(plain) ^ 0xff) | WereAdded(filter, words)) << i;
      unusual.padded |= avx2::Signs(size != available) << i;
      if constexpr (Keys) unusual.transports |= ReadTransports(words, size, columns, i) << i;
    }
    return unusual.Among(count);
  }

 private:
  using Eight = avx2::Eight;

  [[ROOST_AVX2]] static Eight SumsRight(const Eight* words) {
    const Eight all = words[0] + words[1] + words[2] + words[3] + words[4];
    const Eight high = (words[0] >> 16) + (words[1] >> 16) + (words[2] >> 16) + (words[3] >> 16) +
                       (words[4] >> 16);
    const Eight sum = all - (high << 16) + high;
    return (sum & 0xffff) + (sum >> 16) == 0xffff;
  }

  // As the filter's own table has it.
  [[ROOST_AVX2]] static Eight StartsOddly(Eight addresses) {
    const Eight first = addresses & 0xff;
    return first == 0 || (first & 127) == 127 || first == 169 || first >> 4 == 0xe;
  }

  [[ROOST_AVX2]] static uint32_t WereAdded(const AddressFilter& filter, const Eight* words) {
    uint32_t places[16];
    avx2::Store(places, words[kSource] * AddressFilter::kMixer >> (32 - AddressFilter::kBits));
    avx2::Store(places + 8,
                words[kDestination] * AddressFilter::kMixer >> (32 - AddressFilter::kBits));
    KeepInMemory(places);
    const uint8_t* const added = filter.added();
    uint8_t any = 0;
#pragma GCC unroll 16
    for (const uint32_t place : places) any |= added[place];
    uint32_t lanes = 0;
    for (size_t i = 0; any != 0 && i < 16; ++i)
      lanes |= static_cast<uint32_t>(added[places[i]] != 0) << i % 8;
    return lanes;
  }

  // Returns the lanes that are no whole TCP or UDP packet.
  [[ROOST_AVX2]] static uint32_t ReadTransports(const Eight* words, Eight size,
                                                Columns<Ipv4>& columns, size_t first) {
    const Eight number = words[kProtocol] >> 8 & 0xff;
    const Eight is_tcp = number == protocol::kTcp;
    const Eight least =
        avx2::Select(is_tcp, Eight{} + kUsualTcp.least_size, Eight{} + kUsualUdp.least_size) +
        uint32_t{sizeof(Ipv4Header)};
    const Eight usual = (is_tcp | (number == protocol::kUdp)) & (avx2::Max(size, least) == size) &
                        ((words[kFragment] & kFragmentBitsOfWord) == 0);
    avx2::StoreRecords(words[kSource], words[kDestination], words[kPorts], number,
                       &columns.keys[first]);

    const Eight flags = avx2::Select(is_tcp, Eight{} + kUsualTcp.flags, Eight{} + kUsualUdp.flags);
    avx2::StoreRecords(
        flags | (words[0] >> 2 & 0x3f00),
        avx2::LoadWidened(&columns.ingress[first]) | uint32_t{sizeof(Ipv4Header)} << 16,
        &columns.traits[first]);
#pragma GCC unroll 8
    for (size_t i = first; i < first + 8; ++i)
      columns.traits[i].detail =
          BytesOf(*columns.headers[i])
              .data()[sizeof(Ipv4Header) + transport_internal::kTcpFlagsOffset];
    return avx2::Signs(usual) ^ 0xff;
  }
};

}  // namespace roost
