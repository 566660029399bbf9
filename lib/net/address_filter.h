// Tells in a few instructions that an address is none of those that a router treats specially.
#pragma once

#include <array>
#include <cstdint>

#include "lib/base/pages.h"
#include "lib/net/address.h"

namespace roost {

class AddressFilter {
 public:
  static constexpr int kBits = 12;
  static constexpr uint32_t kMixer = 0x9e3779b1;
  static constexpr uint8_t kSuspect = 0x80;

  static constexpr bool IsOddStart4(uint8_t first) {
    return first == 0 || first == 127 || first == 169 || first >> 4 == 0xe || first == 255;
  }

  // Suspects unspecified, loopback, link-local, multicast and broadcast addresses.
  AddressFilter() {
    for (int first = 0; first < 256; ++first) {
      first_bytes_[0][first] = IsOddStart4(first) ? kSuspect : 0;
      first_bytes_[1][first] = first == 0 || first >= 0xfe ? kSuspect : 0;
    }
  }

  // Suspects this one too.
  template <typename Family>
  void Add(const Address<Family>& address) {
    const size_t index = IndexOf(address);
    added_[index] = kSuspect;
    added_bits_[index / 32] |= 1U << index % 32;
  }

  // Zero for nearly all other addresses.
  template <typename Family>
  uint8_t Suspicion(const Address<Family>& address) const {
    return first_bytes_[Family::kIsV6][address.bytes[0]] | added_[IndexOf(address)];
  }

  // The added addresses, by index: as bytes for single loads, and as bits for wide registers.
  const uint8_t* added() const { return added_.data(); }
  const uint32_t* added_bits() const { return added_bits_.data(); }

 private:
  template <typename Family>
  static size_t IndexOf(const Address<Family>& address) {
    if constexpr (Family::kIsV6) {
      const uint64_t folded =
          LoadRaw<uint64_t>(&address.bytes[0]) + LoadRaw<uint64_t>(&address.bytes[8]);
      return folded * 0x9e3779b97f4a7c15 >> (64 - kBits);
    } else {
      return LoadRaw<uint32_t>(&address) * kMixer >> (32 - kBits);
    }
  }

  std::array<std::array<uint8_t, 256>, 2> first_bytes_;
  std::array<uint8_t, size_t{1} << kBits> added_{};
  alignas(kCacheLine) std::array<uint32_t, (size_t{1} << kBits) / 32> added_bits_{};
};

}  // namespace roost
