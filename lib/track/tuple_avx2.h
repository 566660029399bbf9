// Finds the tuples of eight IPv4 packets at a time, a lane each.
#pragma once

#include <cstdint>

#include "lib/base/vectors_avx2.h"
#include "lib/track/tuple.h"

namespace roost::track {

// As Order. Returns a bit for each that IsPlainData and has two different addresses. The others
// need TupleOf.
[[ROOST_AVX2]] inline uint32_t OrderEight(const FlowKey<Ipv4>* flows, const PacketTraits* traits,
                                          FlowKey<Ipv4>* keys, uint32_t* sides) {
  using avx2::Eight;
  Eight words[4];
  avx2::LoadColumns([flows](size_t i) { return flows + i; }, 0, words);
  const Eight lesser = avx2::Min(words[0], words[1]);
  const Eight ascending = lesser == words[0];
  const Eight ports = avx2::Select(ascending, words[2], words[2] << 16 | words[2] >> 16);
  avx2::StoreRecords(lesser, avx2::Max(words[0], words[1]), ports, words[3], keys);
  avx2::Store(sides, ascending + 1);

  const Eight shown = avx2::LoadEveryOther<0>(traits);
  const Eight plain = (shown & 0xff & ~uint32_t{PacketTraits::kHasPorts}) == 0 ||
                      (shown & kDeciding) == kAcknowledging;
  return avx2::Signs(plain & (words[0] != words[1]));
}

}  // namespace roost::track
