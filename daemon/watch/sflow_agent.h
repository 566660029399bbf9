// Sends the workers' samples and the ports' counters to an sFlow collector, through Linux.
#pragma once

#include <array>
#include <cstdint>

#include "daemon/base/loop.h"
#include "daemon/dataplane/dataplane.h"
#include "lib/base/file_descriptor.h"
#include "lib/base/token_bucket.h"
#include "lib/formats/packets/sflow.h"

namespace roost {

class SflowAgent {
 public:
  struct Stats {
    uint64_t samples = 0;  // That have been sent.
    uint64_t lost = 0;
    uint64_t datagrams = 0;
  };

  SflowAgent(const Config& config, Dataplane& dataplane, Loop& loop)
      : config_(config), dataplane_(dataplane), loop_(loop) {}

  // Call at the start, and when the config has changed.
  void Configure();

  Stats stats() const;

 private:
  struct Source {
    uint32_t flow_sequence = 0;
    uint32_t counter_sequence = 0;
    uint64_t unsent = 0;
    uint32_t pending = 0;  // Its samples in the datagram in hand.
  };

  Task<> Run();
  bool ExportSome();
  void ExportCounters();
  void Send();
  uint64_t LostOf(size_t port) const;

  const Config& config_;
  Dataplane& dataplane_;
  Loop& loop_;
  std::optional<SflowConfig> settings_;
  IpAddress agent_;
  bool running_ = false;
  FileDescriptor socket_;
  TokenBucket warnings_;
  sflow::Writer writer_;
  std::array<Source, kMostPorts> sources_;
  Stats stats_;
  const Clock::time_point started_ = Clock::now();
  Clock::time_point next_counters_;
};

}  // namespace roost
