// The steps of rule_kernels.h that AVX-512 does better.
#pragma once

#include "lib/classify/rule_kernels_avx2.h"

namespace roost::classify {

struct Avx512Kernels : Avx2Kernels {
  template <typename Family>
  [[ROOST_AVX512]] static void SetPoints(std::span<const FlowKey<Family>> keys,
                                         const PacketTraits* traits, Points<Family>& points) {
    constexpr size_t kKeyWords = sizeof(FlowKey<Family>) / 4;
    constexpr size_t kWords = Points<Family>::kWords;
    static_assert(sizeof(PacketTraits) == 8 && offsetof(PacketTraits, flags) == 0 &&
                  offsetof(PacketTraits, ingress) == 4);
    for (size_t first = 0; first < keys.size(); first += 16) {
      const size_t count = std::min<size_t>(16, keys.size() - first);
      __m512i key[kKeyWords];
      __m512i trait[2];
      vectors::LoadColumns<kKeyWords>(&keys[first], count, key);
      vectors::LoadColumns<2>(&traits[first], count, trait);
      __m512i words[kWords];
#pragma GCC unroll 8
      for (size_t word = 0; word + 1 < kWords; ++word) {
        const size_t from = Family::kIsV6 ? word + (word + 1) / 3 : word;
        __m512i big = key[from];
        // As FoldMiddle does.
        if (Family::kIsV6 && word % 3 == 2)
          big ^= key[from - 1] ^ _mm512_srli_epi32(key[from - 1], 16);
        words[word] = _mm512_shuffle_epi8(
            big, _mm512_set4_epi32(0x0e0f0c0d, 0x0a0b0809, 0x06070405, 0x02030001));
      }
      words[kWords - 1] = _mm512_slli_epi32(key[kKeyWords - 1], 1) |
                          (trait[0] & vectors::All(PacketTraits::kHasPorts)) |
                          _mm512_slli_epi32(trait[1], 16);
#pragma GCC unroll 8
      for (size_t word = 0; word < kWords; ++word)
        _mm512_store_si512(&points.columns[word][first], words[word]);
      vectors::StoreRecords<kWords>(words, &points.rows[first]);
    }
  }

  template <typename Family>
  [[ROOST_AVX512]] static void Select(const Points<Family>& points, size_t count,
                                      const Lanes<Family>& mask, HeadTable table, const Rank* best,
                                      Visits& visits) {
    using vectors::All;
    for (size_t first = 0; first < count; first += 16) {
      __m512i hashes = All(0);
#pragma GCC unroll 8
      for (size_t word = 0; word < Points<Family>::kWords; ++word) {
        const __m512i masked = _mm512_load_si512(&points.columns[word][first]) &
                               All(LoadRaw<uint32_t>(&mask[2 * word]));
        hashes = _mm512_mullo_epi32(_mm512_rol_epi32(hashes, kHashTurn) ^ masked, All(kHashMixer));
      }
      const __m512i choices =
          _mm512_srlv_epi32(hashes, All(table.shift - HeadTable::kFilterChoiceBits));
      // x86 orders these loads as it does acquiring ones.
      const vectors::Pairs heads = vectors::GatherPairs(
          table.heads,
          vectors::Spilled(_mm512_srli_epi32(choices, HeadTable::kFilterChoiceBits)).lanes);
      __m512i ranks[2];
      vectors::LoadColumns<2>(best + first, 16, ranks);
      __mmask16 open = _mm512_mask_test_epi32_mask(_bzhi_u32(0xffff, count - first), heads.low,
                                                   _mm512_sllv_epi32(All(1), choices & All(7)));
      open = _mm512_mask_cmple_epu32_mask(open, heads.high & All(~kKindMask), ranks[1]);
      const __m512i packets = vectors::Lanes<[](uint32_t lane) { return lane; }>() | All(first);
      const __m512i all = (heads.low & All(~0xffU)) | packets;
#pragma GCC unroll 4
      for (uint32_t kind = 0; kind < kListKinds; ++kind) {
        const __mmask16 these =
            _mm512_mask_cmpeq_epi32_mask(open, heads.high & All(kKindMask), All(kind));
        _mm512_storeu_si512(&visits.all[kind][visits.counts[kind]],
                            _mm512_maskz_compress_epi32(these, all));
        visits.counts[kind] += std::popcount(these);
      }
    }
  }

  template <typename Family>
  [[ROOST_AVX512]] static uint32_t Holding(ShortList<Family> list, const Lanes<Family>& point) {
    constexpr size_t kWords = ShortList<Family>::kColumns / 2;
    __m512i excess = _mm512_setzero_si512();
#pragma GCC unroll 4
    for (size_t word = 0; word < kWords; ++word) {
      const __m512i lanes = _mm512_set1_epi64(LoadRaw<int64_t>(&point[4 * word]));
      excess |= _mm512_subs_epu16(_mm512_loadu_si512(list.column(word)), lanes) |
                _mm512_subs_epu16(_mm512_loadu_si512(list.column(kWords + word)), ~lanes);
    }
    return _bzhi_u32(_mm512_testn_epi64_mask(excess, excess), list.size());
  }

  template <typename Family>
  [[ROOST_AVX512]] static void FindRows(LongList<Family> list, const Lanes<Family>& point,
                                        Sieve& sieve) {
    const __m512i places =
        _mm512_cvtepu8_epi32(_mm_loadu_si128(reinterpret_cast<const __m128i*>(&list.nibbles())));
    const __m512i words =
        _mm512_permutexvar_epi32(_mm512_srli_epi32(places, 5), _mm512_castsi256_si512(Load(point)));
    const __m512i rows = (_mm512_rorv_epi32(words, places) & vectors::All(15)) |
                         vectors::Lanes<[](uint32_t lane) { return 16 * lane; }>();
    _mm512_store_si512(sieve.row_offsets.data(),
                       _mm512_mullo_epi32(rows, vectors::All(list.row_bytes())));
  }

  template <ListKind Kind>
  [[ROOST_AVX512]] static uint32_t Sift(const uint8_t* rows, size_t bytes, Sieve& sieve) {
    if constexpr (Kind != kWide) {
      return Avx2Kernels::Sift<Kind>(rows, bytes, sieve);
    } else {
      __m512i left = _mm512_movm_epi8(_bzhi_u64(~uint64_t{0}, bytes));
#pragma GCC unroll 16
      for (size_t k = 0; k < kSieveNibbles; ++k)
        left &= _mm512_loadu_si512(rows + sieve.row_offsets[k]);
      _mm512_store_si512(sieve.candidates.data(), left);
      return _mm512_test_epi64_mask(left, left);
    }
  }
};

}  // namespace roost::classify
