// The least that forwards correctly around DPDK's own tables: the worker's header checks,
// prefetching and rewrite, with one port out, no port counters and nothing to do for the unusual.
// It calls nothing of the worker's, so no feature of Roost can slow it.
#pragma once

#include "tools/bench/rig.h"
#include "tools/bench/route_peer.h"

namespace roost::bench {

// A filter gets each sound packet's header, and then counts the burst. All its rules accept.
struct NoFilter {
  static void Take(size_t /*place*/, const auto& /*ip*/) {}
  static void Count(size_t /*packets*/) {}
};

template <typename Family, typename Filter = NoFilter>
class BareLoop {
 public:
  BareLoop(Rig& rig, Isa isa, const RteFib<Family>& fib, Filter& filter)
      : fib_(fib),
        filter_(filter),
        isa_(isa),
        link_(rig.dataplane().interfaces.link(0)),
        in_(rig.in()),
        out_(rig.out()) {
    for (GroupId hop = 1; hop <= kNextHops; ++hop)
      rewrites_[hop] = {Rig::MacOf(hop), rig.dataplane().interfaces.link(1).mac};
    for (size_t first = 0; first < 256; ++first) {
      is_odd_[first] =
          first == 0 || first == 0xff ||
          (Family::kIsV6 ? first == 0xfe : first == 127 || first == 169 || first >> 4 == 0xe);
    }
  }

  // Returns how many packets it received.
  size_t Poll() const {
    return WithBits(isa_, [&] { return Burst(); });
  }

 private:
  size_t Burst() const {
    rte_mbuf* packets[kBurst];
    const size_t received = rte_eth_rx_burst(in_, 0, packets, kBurst);
    for (size_t i = 0; i < received; ++i) __builtin_prefetch(FrameOf(packets[i]), 1);
    typename RteFib<Family>::Query queries[kBurst];
    uint8_t* frames[kBurst];
    size_t count = 0;
    for (size_t i = 0; i < received; ++i) {
      uint8_t* const frame = FrameOf(packets[i]);
      if (!IsSound(packets[i], frame)) [[unlikely]] {
        rte_pktmbuf_free(packets[i]);
        continue;
      }
      queries[count] = RteFib<Family>::QueryOf(HeaderOf(frame).destination);
      filter_.Take(count, HeaderOf(frame));
      frames[count] = frame;
      packets[count++] = packets[i];
    }
    if (count == 0) return received;

    filter_.Count(count);
    uint64_t hops[kBurst];
    fib_.Lookup(queries, hops, static_cast<int>(count));
    size_t leaving = 0;
    for (size_t i = 0; i < count; ++i) {
      if (hops[i] == kNoRoute) [[unlikely]] {
        rte_pktmbuf_free(packets[i]);
        continue;
      }
      DecrementHopLimit(HeaderOf(frames[i]));
      StoreRaw(frames[i], rewrites_[hops[i]]);
      packets[leaving++] = packets[i];
    }
    const size_t sent = rte_eth_tx_burst(out_, 0, packets, leaving);
    if (sent < leaving) rte_pktmbuf_free_bulk(packets + sent, leaving - sent);
    return received;
  }

  static IpHeader<Family>& HeaderOf(uint8_t* frame) {
    return HeaderAt<IpHeader<Family>>(frame + sizeof(EthernetHeader));
  }

  // The rig has no address of its own beyond the link-local ones.
  bool IsForwardable(const Address<Family>& address) const {
    if (!is_odd_[address.bytes[0]]) [[likely]]
      return true;
    const typename Family::Number number = address.number();
    if constexpr (Family::kIsV6) {
      return number > 1 && number >> 118 != 0x3fa && number >> 120 != 0xff;
    } else {
      return (number >> 24 == 169 && number >> 16 != 0xa9fe) ||
             (number >> 24 == 0xff && number != UINT32_MAX);
    }
  }

  bool IsSound(const rte_mbuf* packet, uint8_t* frame) const {
    const IpHeader<Family>& ip = HeaderOf(frame);
    return (LoadRaw<uint64_t>(frame) ^ LoadRaw<uint64_t>(&link_)) << 16 == 0 &&
           HeaderAt<EthernetHeader>(frame).type == kEtherTypeOf<Family> &&
           packet->pkt_len == packet->data_len && packet->data_len >= sizeof(EthernetHeader) &&
           IsPlain(ip, packet->data_len - sizeof(EthernetHeader)) && ip.hop_limit > 1 &&
           ip.packet_size() <= link_.mtu && IsForwardable(ip.source) &&
           IsForwardable(ip.destination);
  }

  const RteFib<Family>& fib_;
  Filter& filter_;
  Isa isa_;
  Link link_;
  uint16_t in_;
  uint16_t out_;
  std::array<bool, 256> is_odd_{};
  std::array<std::array<MacAddress, 2>, kNextHops + 1> rewrites_{};
};

}  // namespace roost::bench
