// The daemon on two in-memory ports. The calling thread is its worker, and its control thread runs
// on another CPU.
#pragma once

#include <rte_cycles.h>
#include <rte_ethdev.h>

#include <functional>
#include <future>
#include <memory>
#include <mutex>
#include <thread>

#include "daemon/control/appliance.h"
#include "daemon/worker/worker.h"
#include "lib/net/checksum.h"
#include "tools/bench/route_input.h"
#include "tools/bench/rule_input.h"

namespace roost::bench {

class Rig {
 public:
  using Job = std::function<Task<Status>(Appliance&)>;

  // The last byte of a next hop's MAC address is its number.
  static MacAddress MacOf(GroupId hop) { return {{2, 0, 0, 0, 1, static_cast<uint8_t>(hop)}}; }
  static Target TargetOf(GroupId hop);

  // A TCP packet has these flags. They ride above the protocol's byte.
  template <typename Family>
  static FlowKey<Family> WithFlags(FlowKey<Family> flow, uint8_t flags) {
    flow.protocol = (flow.protocol & 0xff) | flags << 8;
    return flow;
  }

  // The capacity is that of the flows, and of the connections.
  static StatusOr<std::unique_ptr<Rig>> Start(const Session& session,
                                              uint64_t flow_capacity = FlowConfig().capacity);
  Rig(const Config& config, Hardware hardware);
  ~Rig();

  // Runs the job on the control thread, and waits for it.
  Status Control(Job job);

  // With kTwoChoice each next hop is two gateways, which have one MAC address.
  template <typename Family>
  Status LoadRoutes(const RouteList<Family>& table, Balance balance = Balance::kHash);

  // In place of all others. They accept, so that every packet takes the whole way. `written` is one
  // more, if it is given.
  Status LoadRules(const RuleList& rules, std::string_view written = "");

  // Either way the learned flows are gone.
  Status SetLearning(bool learn);

  // Sends the flows until no more are learned, and returns how many are.
  template <typename Family>
  StatusOr<size_t> Teach(std::span<const FlowKey<Family>> flows);

  StatusOr<Flows::Counts> FlowCounts(bool is_v6);

  // In the order of the rules, while none changes.
  std::vector<RuleCounts> RuleCounters() const;

  // A flow inside the match, unless the draw is one of the many that no router forwards.
  template <typename Family>
  std::optional<FlowKey<Family>> FlowIn(const Match& match, Random& random) const;

  Dataplane& dataplane() { return dataplane_; }
  uint16_t in() const { return dataplane_.ports[0]->device(); }
  uint16_t out() const { return dataplane_.ports[1]->device(); }

  // Sends a frame for each flow, in rounds that fit the ports' rings, and times `poll` alone, which
  // returns how many it took. Writes the next hop by which each left, or zero. Returns the seconds.
  template <typename Family, typename Poll>
  double Forward(const PageArray<FlowKey<Family>>& flows, const PageArray<GroupId>& hops,
                 const Poll& poll) {
    uint64_t cycles = 0;
    for (size_t first = 0; first < flows.size(); first += kRound) {
      const size_t round = std::min(kRound, flows.size() - first);
      rte_mbuf* packets[kRound];
      if (rte_pktmbuf_alloc_bulk(dataplane_.pool->get(), packets, round) != 0)
        throw std::bad_alloc();
      for (size_t i = 0; i < round; ++i) {
        Write(packets[i], flows[first + i]);
        packets[i]->hash.usr = first + i;
        hops[first + i] = 0;
      }
      rte_eth_tx_burst(in(), 0, packets, round);
      dataplane_.rcu.Online(0);
      const uint64_t start = rte_rdtsc_precise();
      for (size_t left = round, taken = 1; left != 0 && taken != 0; left -= std::min(left, taken))
        taken = poll();
      cycles += rte_rdtsc_precise() - start;
      dataplane_.rcu.Offline(0);
      const size_t count = rte_eth_rx_burst(out(), 0, packets, kRound);
      for (const rte_mbuf* const packet : std::span(packets, count)) {
        if (LeftRight<Family>(packet))
          hops[packet->hash.usr] = EthernetOf(packet).destination.bytes[5];
      }
      rte_pktmbuf_free_bulk(packets, count);
    }
    return static_cast<double>(cycles) / static_cast<double>(rte_get_tsc_hz());
  }

  template <typename Family>
  double Forward(const PageArray<FlowKey<Family>>& flows, const PageArray<GroupId>& hops) {
    return Forward(flows, hops, [&] { return PollUntilSent(); });
  }

 private:
  static constexpr size_t kRound = 512;
  static constexpr uint8_t kHopLimit = 64;

  template <typename Family>
  void Write(rte_mbuf* packet, const FlowKey<Family>& flow) const {
    // A frame has 64 bytes, unless its headers need more.
    constexpr uint16_t kTcpHeader = 20;
    const auto number = static_cast<uint8_t>(flow.protocol);
    const uint16_t size = Family::kIsV6 && number == protocol::kTcp
                              ? sizeof(Ipv6Header) + kTcpHeader
                              : 64 - sizeof(EthernetHeader);
    SetPayloadSize(packet, size);
    EthernetOf(packet) = {dataplane_.interfaces.link(0).mac, MacOf(0), kEtherTypeOf<Family>};
    auto& ip = HeaderAt<IpHeader<Family>>(FrameOf(packet) + sizeof(EthernetHeader));
    if constexpr (Family::kIsV6) {
      ip = {6U << 28, size - sizeof(ip), number, kHopLimit, flow.source, flow.destination};
    } else {
      ip = {Ipv4Header::kPlain, 0, size, 0, 0, kHopLimit, number, 0, flow.source, flow.destination};
      UpdateChecksum(ip);
    }
    // Both ends of a TCP connection start at zero, and every later segment is the second.
    const auto flags = static_cast<uint8_t>(flow.protocol >> 8);
    const uint32_t second = number == protocol::kTcp ? size - sizeof(ip) - kTcpHeader + 1 : 0;
    uint8_t* const transport = FrameOf(packet) + sizeof(EthernetHeader) + sizeof(ip);
    StoreRaw(transport, LoadRaw<uint32_t>(&flow.source_port));
    StoreRaw(transport + 4, rte_cpu_to_be_32((flags & tcp_flag::kSyn) != 0 ? 0 : second));
    StoreRaw(transport + 8, rte_cpu_to_be_32(second));
    transport[12] = kTcpHeader / 4 << 4;
    transport[transport_internal::kTcpFlagsOffset] = flags;
  }

  template <typename Family>
  bool LeftRight(const rte_mbuf* packet) const {
    const auto& ip = HeaderAt<IpHeader<Family>>(PayloadOf(packet).data());
    return EthernetOf(packet).type == kEtherTypeOf<Family> &&
           EthernetOf(packet).source == dataplane_.interfaces.link(1).mac &&
           ip.hop_limit == kHopLimit - 1 && (Family::kIsV6 || SumsRight(Sum(BytesOf(ip))));
  }

  // Returns how many the worker has received, once none of them is waiting for its connection.
  size_t PollUntilSent() {
    const Counters& counters = dataplane_.counters[0];
    const uint64_t before = counters.ports[0].rx_packets.Read();
    do {
      worker_.Poll();
    } while (counters.for_tracking.held.Read() != counters.for_tracking.released.Read());
    return counters.ports[0].rx_packets.Read() - before;
  }

  Task<> ServeJobs();

  Loop loop_;
  Dataplane dataplane_;
  Appliance appliance_;
  Worker worker_;
  std::mutex mutex_;
  Job job_;
  std::promise<Status> done_;
  std::jthread control_;
};

}  // namespace roost::bench
