#include "daemon/worker/context.h"

namespace roost {

WorkerContext::WorkerContext(Dataplane& shared, size_t worker)
    : dataplane(shared),
      number(worker),
      counters(shared.counters[worker]),
      held(shared.workers(), counters),
      output(shared, worker),
      sampler(shared.samples, counters, shared.workers()),
      requests(shared.requests.queues[worker]) {
  again.reserve(HoldLimits::kForFragments + 1);
}

void WorkerContext::Discard(rte_mbuf* packet, const DropInfo& drop, IcmpError error,
                            uint16_t parameter) {
  counters.CountDrop(drop.reason);
  dataplane.captures.OfferDropped(packet, drop);
  // The control thread has the real limit. This looser one spares it a flood, but for "too big",
  // which has its own allowance there.
  const bool too_big = error == IcmpError::kTooBig;
  const double limit =
      too_big ? 0 : 2.0 * dataplane.icmp_errors_per_second.load(std::memory_order_relaxed);
  if (error == IcmpError::kNone || (limit == 0 && !too_big) ||
      !Post(Punt::kError,
            {packet, drop.interface, drop.outbound ? kHostInterface : InterfaceId{0}, parameter,
             error},
            limit)) {
    rte_pktmbuf_free(packet);
  }
}

void WorkerContext::HandOver(Punt::Kind kind, const Punt& punt) {
  if (!Post(kind, punt, Punt::kClasses[kind].per_second))
    Discard(punt.packet, {Drop::kControlBusy, punt.ingress});
}

bool WorkerContext::Post(Punt::Kind kind, const Punt& punt, double per_second) {
  const PortId port = dataplane.interfaces.link(punt.ingress).port;
  const bool allowed =
      per_second == 0 || allowances_[port][kind].Take(per_second, Punt::kClasses[kind].queued,
                                                      std::chrono::steady_clock::now());
  if (allowed && dataplane.inbox.Post(kind, port, punt)) return true;
  counters.shed[port][kind].Add();
  return false;
}

}  // namespace roost
