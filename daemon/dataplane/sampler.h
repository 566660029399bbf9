// Workers sample the frames that they receive: for the talkers always, and for sFlow if that is on.
//
// Each frame is taken by chance, whatever it holds. A worker draws how many to skip, so a burst
// with no sample costs one subtraction. It sets the talkers' rate itself, from its own traffic, so
// a flood that starts at once overflows nothing.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <span>

#include "daemon/dataplane/counters.h"
#include "lib/base/random.h"

namespace roost {

struct FrameSample {
  Bytes Header() const { return Bytes(header).first(kept); }

  std::array<uint8_t, 128> header;
  uint32_t length;
  uint32_t rate;  // It stands for this many.
  uint16_t kept;
  uint16_t port;
};

struct SampleQueues {
  Ring<FrameSample> talkers{8192};
  Ring<FrameSample> sflow{8192};
  std::atomic<uint32_t> sflow_rate = 0;  // Zero: it is off. It orders nothing.
};

class Sampler {
 public:
  Sampler(SampleQueues& queues, Counters& counters, size_t workers);

  void Offer(PortId port, std::span<rte_mbuf* const> packets) {
    to_skip_ -= static_cast<int64_t>(packets.size());
    if (to_skip_ < 0) [[unlikely]]
      Take(port, packets);
  }

  // Call between bursts, with or without traffic.
  void Adapt();

 private:
  // The frames are numbered as they come.
  struct Stream {
    uint32_t rate = 0;
    uint64_t next = UINT64_MAX / 2;
  };

  uint64_t received() const { return nearest_ - to_skip_; }
  void Take(PortId port, std::span<rte_mbuf* const> packets);
  void Draw(Stream& stream, uint32_t rate, uint64_t from);
  void Aim();

  int64_t to_skip_ = 0;
  uint64_t nearest_ = 0;
  Stream talkers_;
  Stream sflow_;
  SampleQueues& queues_;
  Counters& counters_;
  Random random_{SecretSeed()};

  uint32_t wanted_;     // Samples for the talkers in each period.
  uint32_t allowance_;  // After so many more, the period's rate doubles.
  uint64_t period_;     // In the processor's cycles, as is its start.
  uint64_t period_start_;
  uint64_t received_before_ = 0;
};

}  // namespace roost
