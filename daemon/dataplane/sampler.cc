#include "daemon/dataplane/sampler.h"

#include <rte_cycles.h>

#include <algorithm>
#include <cmath>
#include <cstring>

namespace roost {
namespace {

constexpr uint32_t kSamplingPeriodsEachSecond = 10;
constexpr uint32_t kSamplesEachPeriod = 800;  // Of all workers together.
constexpr uint32_t kRarestSampling = 1 << 24;

FrameSample SampleOf(const rte_mbuf* packet, PortId port, uint32_t rate) {
  FrameSample sample = {{}, packet->pkt_len, rate, 0, port};
  sample.kept = std::min<size_t>(packet->data_len, sample.header.size());
  std::memcpy(sample.header.data(), FrameOf(packet), sample.kept);
  return sample;
}

}  // namespace

Sampler::Sampler(SampleQueues& queues, Counters& counters, size_t workers)
    : queues_(queues),
      counters_(counters),
      wanted_(std::max<size_t>(8, kSamplesEachPeriod / workers)),
      allowance_(2 * wanted_),
      period_(rte_get_tsc_hz() / kSamplingPeriodsEachSecond),
      period_start_(rte_rdtsc()) {
  Draw(talkers_, 1, 0);
  Aim();
}

// The gap is geometric, so to draw it anew at any time biases nothing.
void Sampler::Draw(Stream& stream, uint32_t rate, uint64_t from) {
  stream = {rate};
  if (rate == 1) stream.next = from;
  if (rate > 1)
    stream.next =
        from + static_cast<uint64_t>(std::log(1 - random_.Fraction()) / std::log1p(-1.0 / rate));
}

void Sampler::Aim() {
  const uint64_t now = received();
  nearest_ = std::min(talkers_.next, sflow_.next);
  to_skip_ = static_cast<int64_t>(nearest_ - now);
}

void Sampler::Take(PortId port, std::span<rte_mbuf* const> packets) {
  const uint64_t end = received();
  const uint64_t first = end - packets.size();
  while (talkers_.next < end) {
    queues_.talkers.Push(SampleOf(packets[talkers_.next - first], port, talkers_.rate));
    const bool too_many = --allowance_ == 0;
    if (too_many) allowance_ = wanted_ / 8;
    Draw(talkers_, std::min(talkers_.rate << (too_many ? 1 : 0), kRarestSampling),
         talkers_.next + 1);
  }
  while (sflow_.next < end) {
    if (!queues_.sflow.Push(SampleOf(packets[sflow_.next - first], port, sflow_.rate)))
      counters_.lost_samples[port].Add();
    Draw(sflow_, sflow_.rate, sflow_.next + 1);
  }
  Aim();
}

void Sampler::Adapt() {
  if (const uint32_t rate = queues_.sflow_rate.load(std::memory_order_relaxed);
      rate != sflow_.rate) {
    Draw(sflow_, rate, received());
    Aim();
  }
  const uint64_t passed = rte_rdtsc() - period_start_;
  if (passed < period_) return;
  const uint64_t in_period = (received() - received_before_) / (passed / period_);
  period_start_ += passed;
  received_before_ = received();
  allowance_ = 2 * wanted_;
  Draw(talkers_, std::min<uint64_t>(1 + in_period / wanted_, kRarestSampling), received());
  Aim();
}

}  // namespace roost
