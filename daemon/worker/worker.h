// The poll-mode loop of one core. It neither allocates, logs nor locks.
#pragma once

#include <memory>
#include <stop_token>
#include <thread>
#include <vector>

#include "daemon/worker/context.h"

namespace roost {

class Worker {
 public:
  Worker(Dataplane& dataplane, size_t number);

  // Takes bursts from its queues through every stage, for a while if they keep coming full, and
  // returns how many packets it moved. The caller is an online reader; this is a quiescent point.
  size_t Poll();

  // Polls until stopped, and sleeps ever longer while there is nothing to do.
  void Run(const std::stop_token& stop);

 private:
  struct Queue {
    Port* port;
    uint16_t number;
    bool was_empty = false;
  };

  void Turn(Port* port, std::span<rte_mbuf* const> packets);
  template <typename Family>
  void Begin(const Snapshot& snapshot, Burst<Family>& burst);
  template <typename Family>
  void Conclude(Burst<Family>& burst);
  void DecideAgain();
  template <typename Release>
  size_t Resume(const Release& release);
  size_t ResumeAnswered();
  size_t ResumeFragments();
  size_t TakeFromHost();
  std::chrono::microseconds LongestSleep() const;

  WorkerContext context_;
  FetchQueue fetches_;
  Random random_{SecretSeed()};
  std::vector<Queue> queues_;
  std::array<Batch, 2> batches_ = {};
  Batch alone_ = {};  // For a packet that is decided anew.
  size_t turns_ = 0;
  std::array<bool, 2> expects_pins_{};  // By family: many packets of the last burst were balanced.
  std::vector<Held> released_;
  std::vector<Held> waiting_again_;  // From the last to the first.
  uint64_t fragments_due_ = 0;       // In the processor's cycles.
};

// Starts a thread for each worker, on its CPU. They stop when the result is destroyed.
StatusOr<std::vector<std::jthread>> StartWorkers(Dataplane& dataplane,
                                                 const std::vector<int>& cpus);

}  // namespace roost
