// The least that forwards correctly around DPDK's own table: the worker's header checks,
// prefetching and rewrite, with one port out, no counters and nothing to do for the unusual.
#pragma once

#include "tools/bench/rig.h"
#include "tools/bench/route_peer.h"

namespace roost::bench {

template <typename Family>
class BareLoop {
 public:
  BareLoop(Rig& rig, const RteFib<Family>& fib)
      : fib_(fib), interfaces_(rig.dataplane().interfaces), in_(rig.in()), out_(rig.out()) {
    for (GroupId hop = 1; hop <= kNextHops; ++hop)
      rewrites_[hop] = {Rig::MacOf(hop), interfaces_.link(1).mac};
  }

  void Poll() const {
    rte_mbuf* packets[kBurst];
    const size_t received = rte_eth_rx_burst(in_, 0, packets, kBurst);
    for (size_t i = 0; i < received; ++i) __builtin_prefetch(FrameOf(packets[i]), 1);
    typename RteFib<Family>::Query queries[kBurst];
    size_t count = 0;
    for (size_t i = 0; i < received; ++i) {
      if (!IsSound(packets[i])) [[unlikely]] {
        rte_pktmbuf_free(packets[i]);
        continue;
      }
      queries[count] = RteFib<Family>::QueryOf(HeaderOf(packets[i]).destination);
      packets[count++] = packets[i];
    }

    uint64_t hops[kBurst];
    fib_.Lookup(queries, hops, static_cast<int>(count));
    size_t leaving = 0;
    for (size_t i = 0; i < count; ++i) {
      if (hops[i] == kNoRoute) [[unlikely]] {
        rte_pktmbuf_free(packets[i]);
        continue;
      }
      DecrementHopLimit(HeaderOf(packets[i]));
      StoreRaw(FrameOf(packets[i]), rewrites_[hops[i]]);
      packets[leaving++] = packets[i];
    }
    const size_t sent = rte_eth_tx_burst(out_, 0, packets, leaving);
    if (sent < leaving) rte_pktmbuf_free_bulk(packets + sent, leaving - sent);
  }

 private:
  static IpHeader<Family>& HeaderOf(const rte_mbuf* packet) {
    return HeaderAt<IpHeader<Family>>(FrameOf(packet) + sizeof(EthernetHeader));
  }

  bool IsSound(const rte_mbuf* packet) const {
    const IpHeader<Family>& ip = HeaderOf(packet);
    const Link& link = interfaces_.link(0);
    return std::memcmp(FrameOf(packet), &link.mac, sizeof(link.mac)) == 0 &&
           EthernetOf(packet).type == kEtherTypeOf<Family> && packet->pkt_len == packet->data_len &&
           packet->data_len >= sizeof(EthernetHeader) &&
           IsPlain(ip, packet->data_len - sizeof(EthernetHeader)) && ip.hop_limit > 1 &&
           ip.packet_size() <= link.mtu &&
           ((interfaces_.Suspicion(ip.source) | interfaces_.Suspicion(ip.destination)) == 0 ||
            interfaces_.Screen(ip.source, ip.destination, 0).result == Screening::kForward);
  }

  const RteFib<Family>& fib_;
  const Interfaces& interfaces_;
  uint16_t in_;
  uint16_t out_;
  std::array<std::array<MacAddress, 2>, kNextHops + 1> rewrites_{};
};

}  // namespace roost::bench
