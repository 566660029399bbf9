// The compiler's vector intrinsics, and what kernels of any width need with them.
#pragma once

// GCC 12 takes the undefined vectors within its own intrinsics for mistakes.
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wuninitialized"
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop

namespace roost {

// Has the compiler load lanes that were stored in `object`, where it would extract each from its
// register in two slow steps.
template <typename T>
inline void KeepInMemory(T& object) {
  asm("" : "+m"(object));
}

}  // namespace roost
