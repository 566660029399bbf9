// The poll-mode loop of one core. It neither allocates, logs nor locks.
#pragma once

#include <memory>
#include <stop_token>
#include <thread>
#include <vector>

#include "daemon/dataplane/stages.h"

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

  Batch& NextBatch() { return batches_[(turns_ + 1) % 2]; }
  void Turn(Port* port, std::span<rte_mbuf* const> packets);
  template <typename Release>
  size_t Resume(const Release& release);
  void TakeBack(Parked parked, Return kind);
  size_t ResumeOpened();
  size_t ResumeReunited();
  size_t ResumeOrphans();
  size_t ResumeStrays();
  std::chrono::microseconds LongestSleep() const;

  Lane lane_;
  std::vector<Queue> queues_;
  std::array<Batch, 2> batches_ = {};
  size_t turns_ = 0;
  size_t taken_back_ = 0;
};

// Starts a thread for each worker, on its CPU. They stop when the result is destroyed.
StatusOr<std::vector<std::jthread>> StartWorkers(Dataplane& dataplane,
                                                 const std::vector<int>& cpus);

}  // namespace roost
