// Fast seeded randomness, for hash tables and generated input.
#pragma once

#include <sys/random.h>

#include <cstdint>
#include <cstdlib>

namespace roost {

// A bijection in which every input bit affects every output bit (the SplitMix64 finaliser).
constexpr uint64_t Mix(uint64_t x) {
  x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9;
  x = (x ^ (x >> 27)) * 0x94d049bb133111eb;
  return x ^ (x >> 31);
}

// Maps a uniform 32-bit hash onto [0, range) without a division.
constexpr uint32_t Reduce(uint32_t hash, uint32_t range) { return (uint64_t{hash} * range) >> 32; }

// A seed that senders of packets cannot guess.
inline uint64_t SecretSeed() {
  uint64_t seed = 0;
  if (getrandom(&seed, sizeof(seed), 0) != sizeof(seed)) std::abort();
  return seed;
}

// SplitMix64. Serves as a UniformRandomBitGenerator.
class Random {
 public:
  using result_type = uint64_t;

  explicit Random(uint64_t seed) : state_(Mix(seed)) {}

  uint64_t operator()() { return Mix(state_ += 0x9e3779b97f4a7c15); }
  uint32_t Below(uint64_t bound) { return Reduce((*this)() >> 32, bound); }
  double Fraction() { return static_cast<double>((*this)() >> 11) * 0x1p-53; }

  static constexpr uint64_t min() { return 0; }
  static constexpr uint64_t max() { return UINT64_MAX; }

 private:
  uint64_t state_;
};

}  // namespace roost
