// Copies a port's frames for an operator. While no capture runs, a burst costs one load.
#pragma once

#include <array>
#include <atomic>
#include <chrono>
#include <cstdint>
#include <memory>
#include <span>
#include <string>

#include "daemon/ports/port.h"
#include "lib/base/reclaimer.h"

struct bpf_program;

namespace roost {

struct CapturedFrame {
  rte_mbuf* copy;
  std::chrono::system_clock::time_point time;
  uint32_t length;
  uint32_t outbound;
};

class Capture {
 public:
  static constexpr unsigned kQueued = 1024;

  Capture(PortId port, rte_mempool* pool);
  ~Capture();

  // Before it starts. `filter` is in tcpdump's language; empty passes all. It may look names up,
  // and so must not run on the control thread.
  Status Compile(const std::string& filter);

  // For workers.
  void Offer(PortId port, bool outbound, std::span<rte_mbuf* const> packets);

  // For the control thread, which frees each copy.
  Ring<CapturedFrame>& frames() { return frames_; }
  uint64_t lost() const { return lost_; }

 private:
  PortId port_;
  rte_mempool* pool_;
  std::unique_ptr<bpf_program> filter_;
  Ring<CapturedFrame> frames_{kQueued};
  std::atomic<uint64_t> lost_ = 0;
};

class Captures {
 public:
  static constexpr size_t kMost = 4;

  void Offer(PortId port, bool outbound, std::span<rte_mbuf* const> packets) const {
    // A hint, which orders nothing.
    if (running_.load(std::memory_order_relaxed) != 0) [[unlikely]]
      OfferToAll(port, outbound, packets);
  }

  // For the control thread.
  Status Start(Capture& capture);
  void Stop(std::shared_ptr<Capture> capture, Reclaimer& reclaimer);

 private:
  void OfferToAll(PortId port, bool outbound, std::span<rte_mbuf* const> packets) const;

  std::atomic<int> running_ = 0;
  std::array<std::atomic<Capture*>, kMost> slots_{};
};

}  // namespace roost
