// Copies frames for an operator. While no capture runs, a burst costs one load, as does a drop.
#pragma once

#include <array>
#include <atomic>
#include <bitset>
#include <chrono>
#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>

#include "daemon/dataplane/drop.h"
#include "daemon/ports/port.h"
#include "lib/base/reclaimer.h"
#include "lib/classify/stored_rule.h"

struct bpf_program;

namespace roost {

// Why and where a frame is dropped.
struct DropInfo {
  Drop reason;
  InterfaceId interface;  // By which it came, or with `outbound` was to leave.
  bool outbound = false;
  const StoredRule* rule = nullptr;
};

struct CapturedFrame {
  rte_mbuf* copy;
  std::chrono::system_clock::time_point time;
  uint32_t length;
  InterfaceId interface;
  bool outbound;
  std::optional<Drop> reason;
  std::optional<uint32_t> rule;
};

class Capture {
 public:
  static constexpr unsigned kQueued = 1024;

  using Interfaces = std::bitset<kMostInterfaces>;

  Capture(const Interfaces& interfaces, bool of_drops, rte_mempool* pool);
  ~Capture();

  // Before it starts. `filter` is in tcpdump's language; empty passes all. It may look names up,
  // and so must not run on the control thread.
  Status Compile(const std::string& filter);

  // For any thread. `about` has all but the frame and its time.
  void Offer(CapturedFrame about, std::span<const rte_mbuf* const> packets);

  bool of_drops() const { return of_drops_; }

  // For the control thread, which frees each copy.
  Ring<CapturedFrame>& frames() { return frames_; }
  uint64_t lost() const { return lost_; }

 private:
  Interfaces interfaces_;
  bool of_drops_;
  rte_mempool* pool_;
  std::unique_ptr<bpf_program> filter_;
  Ring<CapturedFrame> frames_{kQueued};
  std::atomic<uint64_t> lost_ = 0;
};

class Captures {
 public:
  static constexpr size_t kMost = 4;

  // The counts are hints, which order nothing.
  void Offer(PortId port, bool outbound, std::span<rte_mbuf* const> packets) const {
    if (running_[0].load(std::memory_order_relaxed) != 0) [[unlikely]]
      OfferToAll({.interface = port, .outbound = outbound}, packets);
  }
  void OfferDropped(const rte_mbuf* packet, const DropInfo& drop) const {
    if (running_[1].load(std::memory_order_relaxed) != 0) [[unlikely]]
      OfferDrop(packet, drop);
  }

  // For the control thread.
  Status Start(Capture& capture);
  void Stop(std::shared_ptr<Capture> capture, Reclaimer& reclaimer);

 private:
  void OfferDrop(const rte_mbuf* packet, const DropInfo& drop) const;
  void OfferToAll(const CapturedFrame& about, std::span<const rte_mbuf* const> packets) const;

  std::array<std::atomic<int>, 2> running_{};  // Of ports, and of drops.
  std::array<std::atomic<Capture*>, kMost> slots_{};
};

}  // namespace roost
