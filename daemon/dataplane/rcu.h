// Grace periods by DPDK's quiescent-state RCU. The readers are the workers.
#pragma once

#include <rte_rcu_qsbr.h>

#include "daemon/ports/dpdk_result.h"
#include "lib/base/pages.h"
#include "lib/base/reclaimer.h"

namespace roost {

class Rcu : public GracePeriods {
 public:
  // Readers start offline.
  explicit Rcu(uint32_t readers) : memory_(rte_rcu_qsbr_get_memsize(readers)) {
    Insist(rte_rcu_qsbr_init(state(), readers), "start RCU");
    for (uint32_t reader = 0; reader < readers; ++reader)
      Insist(rte_rcu_qsbr_thread_register(state(), reader), "register a reader");
  }

  void Online(uint32_t reader) { rte_rcu_qsbr_thread_online(state(), reader); }
  void Offline(uint32_t reader) { rte_rcu_qsbr_thread_offline(state(), reader); }
  void Quiescent(uint32_t reader) { rte_rcu_qsbr_quiescent(state(), reader); }

  uint64_t Start() override { return rte_rcu_qsbr_start(state()); }
  bool HasElapsed(uint64_t token) override {
    return rte_rcu_qsbr_check(state(), token, false) == 1;
  }

 private:
  rte_rcu_qsbr* state() const { return static_cast<rte_rcu_qsbr*>(memory_.data()); }

  Pages memory_;
};

}  // namespace roost
