// Kernels that test a point against the next few boxes of a list. Each gives a bit for each box
// that holds the point. The vector kernels read kBoxesAtOnce boxes, however many `count` allows.
#pragma once

#include <immintrin.h>

#include <algorithm>
#include <cstdint>

#include "lib/base/isa.h"
#include "lib/classify/lanes.h"

namespace roost::classify {

inline constexpr uint32_t kBoxesAtOnce = 8;

struct PortableBoxes {
  template <typename Family>
  static uint32_t Holding(const Box<Family>* boxes, uint32_t count, const Box<Family>& point) {
    uint32_t holding = 0;
    for (uint32_t i = 0; i < std::min(count, kBoxesAtOnce); ++i) {
      uint16_t outside = 0;
      for (size_t lane = 0; lane < point.low.size(); ++lane) {
        outside |= static_cast<uint16_t>(boxes[i].low[lane] > point.low[lane]) |
                   static_cast<uint16_t>(boxes[i].inverted_high[lane] > point.inverted_high[lane]);
      }
      holding |= static_cast<uint32_t>(outside == 0) << i;
    }
    return holding;
  }
};

struct Avx2Boxes {
  template <typename Family>
  [[ROOST_AVX2]] static uint32_t Holding(const Box<Family>* boxes, uint32_t count,
                                         const Box<Family>& point) {
    const auto* inner = reinterpret_cast<const __m256i*>(&point);
    uint32_t holding = 0;
#pragma GCC unroll 8
    for (uint32_t i = 0; i < kBoxesAtOnce; ++i) {
      // Past the end it reads the first box again, which costs no further cache line.
      const auto* outer = reinterpret_cast<const __m256i*>(&boxes[i < count ? i : 0]);
      __m256i excess = _mm256_subs_epu16(outer[0], inner[0]);
      if constexpr (Family::kIsV6) {
        excess = _mm256_or_si256(excess, _mm256_subs_epu16(outer[1], inner[1]));
      }
      holding |= _mm256_testz_si256(excess, excess) << i;
    }
    return _bzhi_u32(holding, std::min(count, kBoxesAtOnce));
  }
};

struct Avx512Boxes {
  template <typename Family>
  [[ROOST_AVX512]] static uint32_t Holding(const Box<Family>* boxes, uint32_t count,
                                           const Box<Family>& point) {
    if constexpr (Family::kIsV6) {
      return Avx2Boxes::Holding(boxes, count, point);
    } else {
      const __m512i twice =
          _mm512_maskz_broadcast_i64x4(0xff, *reinterpret_cast<const __m256i*>(&point));
      count = std::min(count, kBoxesAtOnce);
      // A bit for each quarter of a box that the point lies outside.
      uint32_t outside = 0;
#pragma GCC unroll 4
      for (uint32_t i = 0; i < kBoxesAtOnce; i += 2) {
        const __m512i excess = _mm512_subs_epu16(_mm512_loadu_si512(&boxes[i]), twice);
        outside |= uint32_t{_mm512_test_epi64_mask(excess, excess)} << (4 * i);
      }
      outside |= outside >> 2;
      return _bzhi_u32(_pext_u32(~(outside | outside >> 1), 0x11111111), count);
    }
  }
};

}  // namespace roost::classify
