#include "lib/placement/hashing.h"

#include <nmmintrin.h>

#include <algorithm>
#include <bit>

#include "lib/base/random.h"
#include "lib/base/text.h"
#include "lib/cuckoo/hash.h"
#include "lib/placement/tabulation.h"

namespace roost::placement {
namespace {

constexpr auto kNames = std::to_array<std::string_view>(
    {"tabulation", "nh", "polynomial", "random", "crc32c", "multiply-shift"});

using KeyWords = std::span<const uint32_t>;
constexpr size_t kMostWords = sizeof(FlowKey<Ipv6>) / 4;

// From one function of a key's words for each choice, made by draw(random).
template <typename Draw>
Hasher FromWords(uint64_t seed, const Draw& draw) {
  Random random(seed);
  const std::array functions = {draw(random), draw(random), draw(random), draw(random)};
  return [functions](const FlowTuple& key, uint32_t id) {
    return WithFamily(key.is_v6(), [&]<typename Family>(Family family) {
      const auto words =
          std::bit_cast<std::array<uint32_t, sizeof(FlowKey<Family>) / 4>>(key.As(family));
      Item item = {id};
      for (int i = 0; i < kMostChoices; ++i) item.hashes[i] = functions[i](words);
      return item;
    });
  };
}

// From two functions of a whole key, each of which gives two choices.
template <template <typename> class Function>
Hasher FromKeys(uint64_t seed) {
  using V4 = Function<FlowKey<Ipv4>>;
  using V6 = Function<FlowKey<Ipv6>>;
  struct Tables {
    std::array<V4, 2> v4;
    std::array<V6, 2> v6;
  };
  const auto tables =
      std::make_shared<Tables>(Tables{{V4(seed), V4(~seed)}, {V6(Mix(seed)), V6(Mix(~seed))}});
  return [tables](const FlowTuple& key, uint32_t id) {
    const auto hash = [&](int i) {
      return key.is_v6() ? tables->v6[i](key.As<Ipv6>()) : tables->v4[i](key.As<Ipv4>());
    };
    return Item{id,
                std::bit_cast<std::array<uint32_t, kMostChoices>>(std::array{hash(0), hash(1)})};
  };
}

// Of degree k - 1 modulo 2^61 - 1. A universal hash first brings the key into that field.
Hasher Polynomial(uint64_t seed, int independence) {
  static constexpr uint64_t kPrime = (uint64_t{1} << 61) - 1;
  return FromWords(seed, [&](Random& random) {
    std::vector<uint64_t> coefficients(independence);
    for (uint64_t& coefficient : coefficients) coefficient = random() % kPrime;
    return [coefficients, base = random() % kPrime](KeyWords words) {
      const auto horner = [](const auto& terms, uint64_t x) {
        uint64_t sum = 0;
        for (const uint64_t term : terms) {
          const Uint128 wide = Uint128{sum} * x + term;
          sum = (static_cast<uint64_t>(wide & kPrime) + static_cast<uint64_t>(wide >> 61)) % kPrime;
        }
        return sum;
      };
      return static_cast<uint32_t>(horner(coefficients, horner(words, base)) >> 29);
    };
  });
}

// CRC is linear, so a second seed only adds a constant to the first hash.
Hasher Crc(uint64_t seed) {
  return FromWords(seed, [](Random& random) {
    return [start = static_cast<uint32_t>(random())](KeyWords words) {
      uint32_t crc = start;
      for (const uint32_t word : words) crc = _mm_crc32_u32(crc, word);
      return crc;
    };
  });
}

Hasher MultiplyShift(uint64_t seed) {
  return FromWords(seed, [](Random& random) {
    std::array<uint64_t, kMostWords + 1> factors{};
    std::ranges::generate(factors, std::ref(random));
    return [factors](KeyWords words) {
      uint64_t sum = factors.back();
      for (size_t i = 0; i < words.size(); ++i) sum += factors[i] * words[i];
      return static_cast<uint32_t>(sum >> 32);
    };
  });
}

// Draws for each key afresh, without looking at it.
Hasher FullyRandom(uint64_t seed) {
  return [seed](const FlowTuple& /*key*/, uint32_t id) {
    Random random(Mix(seed) + id);
    return Item{id,
                std::bit_cast<std::array<uint32_t, kMostChoices>>(std::array{random(), random()})};
  };
}

}  // namespace

std::span<const std::string_view> HashNames() { return kNames; }

StatusOr<Hasher> MakeHasher(std::string_view name, uint64_t seed, int independence) {
  if (name == "tabulation") return FromKeys<Tabulation>(seed);
  if (name == "nh") return FromKeys<cuckoo::ProductHash>(seed);
  if (name == "polynomial") return Polynomial(seed, independence);
  if (name == "random") return FullyRandom(seed);
  if (name == "crc32c") return Crc(seed);
  if (name == "multiply-shift") return MultiplyShift(seed);
  return Invalid("there is no hash function {}; there are: {}", Quote(name),
                 fmt::join(kNames, ", "));
}

}  // namespace roost::placement
