// Reads sixteen IPv4 headers at a time, a lane each.
#pragma once

#include "lib/base/vectors.h"
#include "lib/net/columns.h"

namespace roost {

class Avx512Columns : Ipv4Words {
 public:
  template <bool Keys>
  [[ROOST_AVX512]] static Unusual Read(const AddressFilter& filter, Columns<Ipv4>& columns) {
    const size_t count = columns.size;
    for (size_t i = count; i % 16 != 0; ++i) columns.headers[i] = columns.headers[0];
    Unusual unusual;
    for (size_t i = 0; i < count; i += 16) {
      Sixteen words[8];
      LoadWords<Keys>(&columns.headers[i], words);
      _mm512_storeu_si512(&columns.destinations[i], Raw(words[kDestination]));
      const Sixteen size = (words[0] >> 24) | (words[0] >> 8 & 0xff00);
      const Sixteen available = LoadWidened(&columns.sizes[i]);
      const uint32_t sound = Equal(words[0] & 0xff, Ipv4Header::kPlain) & SumsRight(words) &
                             AtLeast(size, Sixteen{} + uint32_t{sizeof(Ipv4Header)}) &
                             AtLeast(available, size);
      unusual.headers |= ((sound ^ 0xffff) | AreSuspect(filter, words[kSource]) |
                          AreSuspect(filter, words[kDestination]) |
                          Equal(words[kProtocol] & kHopsLeftBitsOfWord, 0))
                         << i;
      unusual.padded |= (AtLeast(size, available) ^ 0xffff) << i;
      if constexpr (Keys) unusual.transports |= ReadTransports(words, size, columns, i) << i;
    }
    return unusual.Among(count);
  }

 private:
  // The operators work lane by lane.
  using Sixteen = uint32_t __attribute__((vector_size(64)));

  // The word with the TCP flags is loaded into the last place.
  static constexpr int kFlags = 7;
  static_assert(sizeof(Ipv4Header) + transport_internal::kTcpFlagsOffset == 4 * (kFlags + 1) + 1);

  [[ROOST_AVX512]] static Sixteen Of(__m512i lanes) { return reinterpret_cast<Sixteen>(lanes); }
  [[ROOST_AVX512]] static __m512i Raw(Sixteen lanes) { return reinterpret_cast<__m512i>(lanes); }

  // These two give a bit for each lane.
  [[ROOST_AVX512]] static __mmask16 Equal(Sixteen lanes, uint32_t value) {
    return _mm512_cmpeq_epi32_mask(Raw(lanes), vectors::All(value));
  }
  [[ROOST_AVX512]] static __mmask16 AtLeast(Sixteen lanes, Sixteen least) {
    return _mm512_cmpge_epu32_mask(Raw(lanes), Raw(least));
  }

  [[ROOST_AVX512]] static Sixteen Choose(__mmask16 chosen, uint32_t yes, uint32_t no) {
    return Of(_mm512_mask_mov_epi32(vectors::All(no), chosen, vectors::All(yes)));
  }

  [[ROOST_AVX512]] static Sixteen LoadWidened(const uint16_t* from) {
    return Of(_mm512_cvtepu16_epi32(_mm256_loadu_si256(reinterpret_cast<const __m256i*>(from))));
  }

  template <bool Keys>
  [[ROOST_AVX512]] static __m256i LoadRow(const Ipv4Header* header) {
    const uint8_t* const bytes = BytesOf(*header).data();
    const __m256i row = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(bytes));
    if constexpr (!Keys) return row;
    return _mm256_blend_epi32(row, _mm256_loadu_si256(reinterpret_cast<const __m256i*>(bytes + 4)),
                              1 << kFlags);
  }

  template <bool Keys>
  [[ROOST_AVX512]] static void LoadWords(const Ipv4Header* const* headers, Sixteen* words) {
    __m512i rows[8];
#pragma GCC unroll 8
    for (size_t i = 0; i < 8; ++i) {
      rows[i] = _mm512_inserti64x4(_mm512_castsi256_si512(LoadRow<Keys>(headers[2 * i])),
                                   LoadRow<Keys>(headers[2 * i + 1]), 1);
    }
    vectors::Transpose<8>(rows);
#pragma GCC unroll 8
    for (size_t i = 0; i < 8; ++i) words[i] = Of(rows[i]);
  }

  [[ROOST_AVX512]] static __mmask16 SumsRight(const Sixteen* words) {
    const Sixteen all = words[0] + words[1] + words[2] + words[3] + words[4];
    const Sixteen high = (words[0] >> 16) + (words[1] >> 16) + (words[2] >> 16) + (words[3] >> 16) +
                         (words[4] >> 16);
    const Sixteen sum = all - (high << 16) + high;
    return Equal((sum & 0xffff) + (sum >> 16), 0xffff);
  }

  // The filter's tables are few enough bits for registers.
  [[ROOST_AVX512]] static __mmask16 AreSuspect(const AddressFilter& filter, Sixteen addresses) {
    static_assert(AddressFilter::kBits == 12);
    const Sixteen hashes = addresses * AddressFilter::kMixer;
    const Sixteen indexes = hashes >> (32 - AddressFilter::kBits);
    const auto* const bits = reinterpret_cast<const __m512i*>(filter.added_bits());
    __m512i quarters[4];
#pragma GCC unroll 4
    for (size_t i = 0; i < 4; ++i)
      quarters[i] = _mm512_permutex2var_epi32(bits[2 * i], Raw(indexes >> 5), bits[2 * i + 1]);
    const __mmask16 odd = _mm512_movepi32_mask(Raw(hashes << 1));
    const __m512i added = _mm512_mask_mov_epi32(
        _mm512_mask_mov_epi32(quarters[0], odd, quarters[1]), _mm512_movepi32_mask(Raw(hashes)),
        _mm512_mask_mov_epi32(quarters[2], odd, quarters[3]));

    // This table is there twice, so the bit after the first byte makes no difference.
    const __m512i starts =
        _mm512_permutexvar_epi32(Raw(addresses >> 5), vectors::Lanes<OddStarts>());
    return _mm512_test_epi32_mask(
        _mm512_rorv_epi32(added, Raw(indexes)) | _mm512_rorv_epi32(starts, Raw(addresses)),
        vectors::All(1));
  }

  // A bit for each of 32 first bytes.
  static constexpr uint32_t OddStarts(uint32_t lane) {
    uint32_t bits = 0;
    for (uint32_t bit = 0; bit < 32; ++bit)
      bits |= static_cast<uint32_t>(AddressFilter::IsOddStart4(32 * lane + bit)) << bit;
    return bits;
  }

  // Returns the lanes that are no whole TCP or UDP packet.
  [[ROOST_AVX512]] static uint32_t ReadTransports(const Sixteen* words, Sixteen size,
                                                  Columns<Ipv4>& columns, size_t first) {
    const Sixteen number = words[kProtocol] >> 8 & 0xff;
    const __mmask16 is_tcp = Equal(number, protocol::kTcp);
    const Sixteen least = Choose(is_tcp, sizeof(Ipv4Header) + kUsualTcp.least_size,
                                 sizeof(Ipv4Header) + kUsualUdp.least_size);
    const uint32_t usual = (is_tcp | Equal(number, protocol::kUdp)) & AtLeast(size, least) &
                           Equal(words[kFragment] & kFragmentBitsOfWord, 0);
    __m512i keys[] = {Raw(words[kSource]), Raw(words[kDestination]), Raw(words[kPorts]),
                      Raw(number)};
    vectors::StoreRecords<4>(keys, &columns.keys[first]);
    __m512i traits[] = {
        Raw(Choose(is_tcp, kUsualTcp.flags, kUsualUdp.flags) | (words[0] >> 2 & 0x3f00) |
            (words[kFlags] << 8 & 0xff'0000)),
        Raw(LoadWidened(&columns.ingress[first]) | uint32_t{sizeof(Ipv4Header)} << 16)};
    vectors::StoreRecords<2>(traits, &columns.traits[first]);
    return usual ^ 0xffff;
  }
};

}  // namespace roost
