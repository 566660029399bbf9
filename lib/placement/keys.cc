#include "lib/placement/keys.h"

#include <array>

#include "lib/synthetic/generate.h"

namespace roost::placement {
namespace {

constexpr auto kPatterns =
    std::to_array<std::string_view>({"random", "counting", "port-scan", "product"});

FlowTuple Tcp(uint32_t source, uint32_t destination, uint16_t source_port,
              uint16_t destination_port) {
  return {protocol::kTcp, Address<Ipv4>::FromNumber(source), Address<Ipv4>::FromNumber(destination),
          source_port, destination_port};
}

constexpr uint32_t kClient = 0xc0000207;   // 192.0.2.7
constexpr uint32_t kNetwork = 0x0a000000;  // 10.0.0.0

// The set of Dahlgaard, Knudsen, Rotenberg and Thorup: a few characters run through all their
// values and each of the others through two, so that the keys are a product, and many sets of four
// have hashes that cancel.
FlowTuple Product(uint32_t number) {
  constexpr int kTwoValued = 8;
  FlowKey<Ipv4> key = Tcp(number >> kTwoValued, 0, 0, 0).As<Ipv4>();
  for (int i = 0; i < kTwoValued; ++i)
    reinterpret_cast<uint8_t*>(&key)[sizeof(key.source) + i] = number >> i & 1;
  return FlowTuple::Of(key);
}

}  // namespace

std::span<const std::string_view> PatternNames() { return kPatterns; }

std::optional<Keys> Pattern(std::string_view name, uint64_t seed) {
  if (name == "random")
    return Keys{UINT32_MAX, [seed](uint32_t i) {
                  return FlowTuple::Of(synthetic::NthFlow<Ipv4>(Mix(seed) + i));
                }};
  if (name == "counting")
    return Keys{UINT32_MAX, [](uint32_t i) { return Tcp(kNetwork + i, kClient, 40'000, 443); }};
  if (name == "port-scan")
    return Keys{UINT32_MAX,
                [](uint32_t i) { return Tcp(kClient, kNetwork + (i >> 16), 40'000, i); }};
  if (name == "product") return Keys{UINT32_MAX, Product};
  return std::nullopt;
}

}  // namespace roost::placement
