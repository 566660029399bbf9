// Network byte order is converted here and nowhere else.
#pragma once

#include <cstdint>
#include <cstring>
#include <span>

namespace roost {

using Uint128 = unsigned __int128;
using Bytes = std::span<const uint8_t>;

template <typename T>
constexpr T SwapBytes(T value) {
  if constexpr (sizeof(T) == 1) {
    return value;
  } else if constexpr (sizeof(T) == 2) {
    return __builtin_bswap16(value);
  } else if constexpr (sizeof(T) == 4) {
    return __builtin_bswap32(value);
  } else if constexpr (sizeof(T) == 8) {
    return __builtin_bswap64(value);
  } else {
    return T{__builtin_bswap64(value)} << 64 | __builtin_bswap64(value >> 64);
  }
}

template <typename T>
T LoadRaw(const void* from) {
  T value;
  std::memcpy(static_cast<void*>(&value), from, sizeof(value));
  return value;
}

template <typename T>
void StoreRaw(void* to, const T& value) {
  std::memcpy(to, &value, sizeof(value));
}

template <typename T>
T LoadBig(const void* from) {
  return SwapBytes(LoadRaw<T>(from));
}

// A big-endian field of a header, at any alignment.
template <typename T>
struct Big {
  Big() = default;
  Big(T value) { StoreRaw(bytes, SwapBytes(value)); }  // NOLINT(google-explicit-constructor)
  operator T() const { return LoadBig<T>(bytes); }     // NOLINT(google-explicit-constructor)

  uint8_t bytes[sizeof(T)];
};

template <typename T>
Bytes BytesOf(const T& object) {
  return {reinterpret_cast<const uint8_t*>(&object), sizeof(object)};
}

}  // namespace roost
