// Writes the datagrams of sFlow version 5, as sflow.org describes it.
#pragma once

#include <cstdint>
#include <string_view>

#include "lib/net/headers.h"

namespace roost::sflow {

// Lengths and octets are given without the frame check sequence, and written with it. The counts
// wrap as the format's do.
struct FlowSample {
  uint32_t port;  // From 1.
  uint32_t sequence;
  uint32_t rate;
  uint32_t pool;  // The frames that could have been sampled.
  uint32_t lost;  // The samples that were taken and not sent.
  uint32_t length;
  Bytes header;
};

struct CounterSample {
  uint32_t port;
  uint32_t sequence;
  std::string_view name;
  uint64_t bits_per_second;
  bool enabled;
  bool up;
  uint64_t rx_packets;
  uint64_t rx_bytes;
  uint64_t rx_missed;
  uint64_t tx_packets;
  uint64_t tx_bytes;
};

class Writer {
 public:
  // Whether another sample might not fit the least MTU.
  bool full() const { return samples_.size() > 980; }
  bool empty() const { return count_ == 0; }

  // A header has at most 128 bytes, and a name 64.
  void Add(const FlowSample& sample);
  void Add(const CounterSample& sample);

  // Takes the samples.
  Datagram Finish(const IpAddress& agent, uint32_t uptime_milliseconds);

 private:
  Datagram samples_;
  uint32_t count_ = 0;
  uint32_t sequence_ = 0;
};

}  // namespace roost::sflow
