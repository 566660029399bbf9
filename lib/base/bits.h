// Masks with a bit for each packet of a burst.
#pragma once

#include <bit>
#include <cstddef>
#include <cstdint>

namespace roost {

inline constexpr uint32_t kWholeBurst = UINT32_MAX;

constexpr uint32_t FirstBits(size_t count) { return (uint64_t{1} << count) - 1; }
constexpr bool HasBit(uint32_t mask, size_t place) { return (mask >> place & 1) != 0; }

// The places of the set bits, lowest first: `for (const size_t i : Bits(mask))`.
class Bits {
 public:
  explicit constexpr Bits(uint32_t mask) : rest_(mask) {}

  constexpr Bits begin() const { return *this; }
  static constexpr Bits end() { return Bits(0); }
  constexpr bool operator==(const Bits&) const = default;
  constexpr size_t operator*() const { return static_cast<uint32_t>(__builtin_ctz(rest_)); }
  constexpr void operator++() { rest_ &= rest_ - 1; }

 private:
  uint32_t rest_;
};

// Every other bit, from the lowest on, with no gaps between them.
constexpr uint32_t EvenBits(uint64_t bits) {
  bits &= 0x5555'5555'5555'5555;
  bits = (bits | bits >> 1) & 0x3333'3333'3333'3333;
  bits = (bits | bits >> 2) & 0x0f0f'0f0f'0f0f'0f0f;
  bits = (bits | bits >> 4) & 0x00ff'00ff'00ff'00ff;
  bits = (bits | bits >> 8) & 0x0000'ffff'0000'ffff;
  return bits | bits >> 16;
}

// The bits of `mask` at the `kept` places, with no gaps between them.
constexpr uint32_t Pack(uint32_t mask, uint32_t kept) {
  uint32_t packed = 0;
  for (const size_t place : Bits(mask & kept))
    packed |= 1U << std::popcount(kept & FirstBits(place));
  return packed;
}

}  // namespace roost
