// The Internet checksum (RFC 1071). Sums are kept in memory order, which the sum does not mind.
#pragma once

#include <bit>
#include <cstdint>

#include "lib/net/headers.h"

namespace roost {

inline uint64_t Sum(Bytes bytes) {
  using Two = uint64_t __attribute__((vector_size(16)));
  Two halves = {};
  size_t i = 0;
#pragma GCC unroll 2
  for (; i + sizeof(Two) <= bytes.size(); i += sizeof(Two))
    halves += (LoadRaw<Two>(&bytes[i]) & UINT32_MAX) + (LoadRaw<Two>(&bytes[i]) >> 32);
  uint64_t sum = halves[0] + halves[1];
  for (; i + 4 <= bytes.size(); i += 4) sum += LoadRaw<uint32_t>(&bytes[i]);
  for (; i < bytes.size(); ++i) sum += uint64_t{bytes[i]} << (i % 2 * 8);
  return sum;
}

inline uint16_t Fold(uint64_t sum) {
  const uint32_t half = (sum + std::rotl(sum, 32)) >> 32;
  return (half + std::rotl(half, 16)) >> 16;
}

inline bool SumsRight(uint64_t sum) { return Fold(sum) == 0xffff; }

// `sum` was taken while the field was zero.
inline void StoreChecksum(Big<uint16_t>& field, uint64_t sum) {
  StoreRaw(&field, static_cast<uint16_t>(~Fold(sum)));
}

inline void UpdateChecksum(Ipv4Header& ip) {
  ip.checksum = 0;
  StoreChecksum(ip.checksum, Sum({BytesOf(ip).data(), ip.header_size()}));
}

template <typename Header>
uint64_t PseudoHeaderSum(const Header& ip, uint8_t protocol, size_t length) {
  return Sum(BytesOf(ip.source)) + Sum(BytesOf(ip.destination)) + SwapBytes<uint16_t>(protocol) +
         SwapBytes<uint16_t>(length);
}

// Whether the header is sound and without options, and `available` bytes hold its packet. The whole
// fixed header must be readable.
inline bool IsPlain(const Ipv4Header& ip, size_t available) {
  // The sum is right if 0xffff divides it, which for an odd divisor one multiplication tells.
  constexpr uint64_t kInverse = -uint64_t{0x0001'0001'0001'0001};
  static_assert(kInverse * 0xffff == 1);
  const auto word = [&](size_t i) {
    return uint64_t{LoadRaw<uint32_t>(BytesOf(ip).data() + 4 * i)};
  };
  return ip.version_and_length == Ipv4Header::kPlain && ip.packet_size() >= sizeof(ip) &&
         ip.packet_size() <= available &&
         (word(0) + word(1) + word(2) + word(3) + word(4)) * kInverse <= UINT32_MAX;
}

inline bool IsPlain(const Ipv6Header& ip, size_t available) {
  return ip.version() == 6 && ip.packet_size() <= available;
}

// For a limit above zero. Gives the checksum that a full computation would, so never 0xffff (RFC
// 1624). Both lie in one word, where the limit's step down carries into the checksum.
inline void DecrementHopLimit(Ipv4Header& ip) {
  static_assert(offsetof(Ipv4Header, checksum) == offsetof(Ipv4Header, hop_limit) + 2);
  const auto word = LoadRaw<uint32_t>(&ip.hop_limit);
  uint32_t next = word + 0xffff;
  if (word >= 0xfffe'0000) [[unlikely]]
    next += 0x1'0000;
  StoreRaw(&ip.hop_limit, next);
}

inline void DecrementHopLimit(Ipv6Header& ip) { --ip.hop_limit; }

}  // namespace roost
