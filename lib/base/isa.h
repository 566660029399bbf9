// The instruction sets that lookup kernels are written for, and the choice among them at run time.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <string_view>
#include <vector>

namespace roost {

// The most queries that one call of a lookup takes.
inline constexpr size_t kBurst = 32;

// The AVX-512 is that of Skylake.
enum class Isa : uint8_t { kPortable, kAvx2, kAvx512 };

// What this processor runs, slowest first.
std::vector<Isa> SupportedIsas();
Isa BestIsa();

std::string_view ToString(Isa isa);
std::optional<Isa> ParseIsa(std::string_view name);

}  // namespace roost

// These mark a function that uses intrinsics. Its vector loads race with the writer by design and
// are validated afterwards, so ThreadSanitizer checks the portable twin instead.
#define ROOST_UNWATCHED gnu::no_sanitize_thread
#define ROOST_AVX2 gnu::target("avx2,bmi,bmi2,lzcnt,movbe"), ROOST_UNWATCHED
#define ROOST_AVX512 \
  gnu::target("avx512f,avx512bw,avx512dq,avx512vl,bmi,bmi2,lzcnt,movbe"), ROOST_UNWATCHED

namespace roost {

// These compile `work`, and all that it calls, for their instruction set.

template <typename Work>
[[ROOST_AVX2, gnu::flatten]] auto WithAvx2(const Work& work) {
  return work();
}

template <typename Work>
[[ROOST_AVX512, gnu::flatten]] auto WithAvx512(const Work& work) {
  return work();
}

// For portable code, which gains by the bit instructions that come with AVX2.
template <typename Work>
auto WithBits(Isa isa, const Work& work) {
  return isa == Isa::kPortable ? work() : WithAvx2(work);
}

}  // namespace roost
