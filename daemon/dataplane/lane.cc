#include "daemon/dataplane/lane.h"

namespace roost {

void Lane::Discard(rte_mbuf* packet, Drop reason, InterfaceId ingress, uint16_t parameter) {
  Discard(packet, reason, ErrorFor(reason), ingress, parameter);
}

void Lane::Discard(rte_mbuf* packet, Drop reason, IcmpError error, InterfaceId ingress,
                   uint16_t parameter) {
  counters.CountDrop(reason);
  // The control thread has the real limit. This looser one spares it a flood, but for "too big",
  // which has its own allowance there.
  constexpr double kBurstOfErrors = 256;
  const bool tell =
      error != IcmpError::kNone &&
      (error == IcmpError::kTooBig ||
       icmp_errors.Take(2.0 * dataplane.icmp_errors_per_second.load(std::memory_order_relaxed),
                        kBurstOfErrors, std::chrono::steady_clock::now()));
  if (!tell || !dataplane.inbox.Post(Punt::kError, {packet, ingress, 0, parameter, error})) {
    rte_pktmbuf_free(packet);
  }
}

void Lane::HandOver(Punt::Kind kind, const Punt& punt) {
  if (!dataplane.inbox.Post(kind, punt)) Discard(punt.packet, Drop::kControlBusy);
}

}  // namespace roost
