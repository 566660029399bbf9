// The worker's whole loop behind a `state` rule.
#include <absl/container/flat_hash_set.h>

#include <thread>

#include "tools/bench/pipeline.h"

namespace roost::bench {
namespace {

template <typename Family>
class ConnectionBench {
 public:
  explicit ConnectionBench(Pipeline<Family>& pipeline)
      : pipeline_(pipeline),
        rig_(pipeline.rig),
        session_(pipeline.session),
        flows_(Openers(pipeline.flows)),
        peer_(pipeline.acl, pipeline.rules.size(), flows_.size()) {}

  Status Run() {
    if (flows_.empty()) return Invalid("no connection inside these rules can be forwarded");
    RuleList rules = pipeline_.rules;
    for (size_t i = 0; i < rules.size(); ++i) rules[i].priority = i + 1;
    RETURN_IF_ERROR(rig_.SetLearning(true));
    RETURN_IF_ERROR(rig_.LoadRules(rules, "0 state established,related accept"));
    if (session_.Wants(pipeline_.Name("established"))) RETURN_IF_ERROR(Established());
    if (!Family::kIsV6 && session_.Wants("open4")) RETURN_IF_ERROR(Open());
    if (!Family::kIsV6 && session_.Wants("established4/flood")) RETURN_IF_ERROR(Flood());
    return Flush();
  }

 private:
  using Key = FlowKey<Family>;
  using Traffic = Pipeline<Family>::Traffic;

  // Of which none answers another. The rig writes no ICMP.
  static std::vector<Key> Openers(const std::vector<Key>& flows) {
    absl::flat_hash_set<Key> answers;
    std::vector<Key> openers;
    for (const Key& flow : flows) {
      if (flow.protocol == kIcmpOf<Family> || answers.contains(flow)) continue;
      answers.insert(track::Reversed(flow));
      openers.push_back(flow);
    }
    return openers;
  }

  Status Flush() {
    peer_.Clear();
    return rig_.Control([](Appliance& appliance) -> Task<Status> {
      co_await appliance.connections.Remove({});
      co_return OkStatus();
    });
  }

  // One packet for each of the first `count` connections.
  Traffic Each(size_t count, bool answers, uint8_t flags) const {
    Traffic traffic(count);
    for (size_t i = 0; i < count; ++i)
      traffic[i] = Rig::WithFlags(answers ? track::Reversed(flows_[i]) : flows_[i], flags);
    return traffic;
  }

  // Opens the first `count` on both sides, with whole handshakes.
  Status Establish(size_t count) {
    using namespace tcp_flag;
    RETURN_IF_ERROR(Flush());
    const PageArray<GroupId> hops(count);
    const BareLoop bare(rig_, session_.isa, pipeline_.fib, peer_);
    rig_.Forward(Each(count, false, kSyn), hops, [&] { return bare.Poll(); });
    rig_.Forward(Each(count, false, kSyn), hops);
    rig_.Forward(Each(count, true, kSyn | kAck), hops);
    // UDP is assured by a packet that comes a while after the answer.
    std::this_thread::sleep_for(track::TickDuration(track::Limits().slack() + 2));
    rig_.Forward(Each(count, false, kAck), hops);
    RETURN_IF_ERROR(CheckCount(count));
    return rig_.Control([&](Appliance& appliance) -> Task<Status> {
      const auto& table = appliance.connections.tables()->connections[Family{}];
      size_t assured = 0;
      for (uint32_t number = 1; number < table.end(); ++number)
        assured += table.record(number).Load().Has(track::State::kAssured) ? 1 : 0;
      co_return assured == count ? OkStatus()
                                 : Failed("{} connections are assured, of {}", assured, count);
    });
  }

  Status CheckCount(size_t count) {
    if (peer_.size() != count) return Failed("rte_hash has refused connections");
    return rig_.Control([&](Appliance& appliance) -> Task<Status> {
      const auto& table = appliance.connections.tables()->connections[Family{}];
      bytes_each_ = static_cast<double>(table.bytes()) / table.capacity();
      co_return table.size() == count
          ? OkStatus()
          : Failed("{} connections are open, of {}", table.size(), count);
    });
  }

  Key AnyPacket(size_t connections, Random& random) const {
    const Key& flow = flows_[random.Below(connections)];
    return Rig::WithFlags(random.Below(2) == 0 ? flow : track::Reversed(flow), tcp_flag::kAck);
  }

  Status Established() {
    const Traffic traffic(kQueries);
    Random random(4);
    for (size_t i = 0; i < kQueries; ++i) traffic[i] = AnyPacket(flows_.size(), random);
    RETURN_IF_ERROR(Establish(flows_.size()));
    ASSIGN_OR_RETURN(Result result,
                     pipeline_.Compare(pipeline_.Name("established"), traffic, peer_));
    const auto count = static_cast<double>(flows_.size());
    session_.report(result.Note("rules", static_cast<double>(pipeline_.rules.size()))
                        .Note("connections", count)
                        .Note("bytes_each", bytes_each_)
                        .Note("peer_bytes_each", static_cast<double>(peer_.bytes()) / count));
    return OkStatus();
  }

  Status Open() {
    Status flushed;
    const auto reset = [&](bool /*ours*/) { flushed.Update(Flush()); };
    const Traffic traffic = Each(flows_.size(), false, tcp_flag::kSyn);
    ASSIGN_OR_RETURN(Result result, pipeline_.Compare("open4", traffic, peer_, reset));
    RETURN_IF_ERROR(flushed);
    // The bare loop ran last.
    rig_.Forward(traffic, PageArray<GroupId>(traffic.size()));
    RETURN_IF_ERROR(CheckCount(flows_.size()));
    RETURN_IF_ERROR(Flush());
    const double opening = MedianDelay();
    session_.report(result.Note("rules", static_cast<double>(pipeline_.rules.size()))
                        .Note("connections", static_cast<double>(flows_.size()))
                        .Note("added_delay_us", 1e6 * (opening - MedianDelay())));
    return OkStatus();
  }

  // Of lone packets, between which the control thread falls asleep. Each opens a connection the
  // first time, and finds it the second.
  double MedianDelay() {
    std::vector<double> delays;
    for (size_t i = 0; i < std::min<size_t>(500, flows_.size()); ++i) {
      std::this_thread::sleep_for(std::chrono::milliseconds(2));
      const Traffic one(1);
      one[0] = Rig::WithFlags(flows_[i], tcp_flag::kSyn);
      delays.push_back(rig_.Forward(one, PageArray<GroupId>(1)));
    }
    std::ranges::sort(delays);
    return delays[delays.size() / 2];
  }

  // Half of the table is established, and every other packet is a SYN from a new address, so that
  // the rest stays full and each opening evicts another.
  Status Flood() {
    const size_t count = flows_.size() / 2;
    RETURN_IF_ERROR(Establish(count));
    const Traffic calm(kQueries);
    const Traffic flooded(kQueries);
    Random random(5);
    for (size_t i = 0; i < kQueries; ++i) {
      flooded[i] = calm[i] = AnyPacket(count, random);
      if (i % 2 == 0) continue;
      flooded[i].source = flows_[random.Below(flows_.size())].source;
      flooded[i].source_port = random();
      flooded[i].protocol = protocol::kTcp;
      flooded[i] = Rig::WithFlags(flooded[i], tcp_flag::kSyn);
    }
    const PageArray<GroupId> hops(kQueries);
    size_t lost = 0;
    const auto flood = [&] {
      const double seconds = rig_.Forward(flooded, hops);
      for (size_t i = 0; i < kQueries; i += 2) lost += hops[i] == 0 ? 1 : 0;
      return seconds;
    };
    Result result =
        Race("established4/flood", kQueries,
             {{"Roost", flood}, {"no flood", [&] { return rig_.Forward(calm, hops); }}});
    session_.report(result.Note("established_lost", static_cast<double>(lost)));
    return OkStatus();
  }

  Pipeline<Family>& pipeline_;
  Rig& rig_;
  Session& session_;
  std::vector<Key> flows_;
  BareTracker<Family> peer_;
  double bytes_each_ = 0;
};

}  // namespace

template <typename Family>
std::vector<std::string> ConnectionCases() {
  if (Family::kIsV6) return {"established6"};
  return {"established4", "open4", "established4/flood"};
}

template <typename Family>
Status BenchConnections(Pipeline<Family>& pipeline) {
  if (!pipeline.session.WantsAny(ConnectionCases<Family>())) return OkStatus();
  return std::make_unique<ConnectionBench<Family>>(pipeline)->Run();
}

template std::vector<std::string> ConnectionCases<Ipv4>();
template std::vector<std::string> ConnectionCases<Ipv6>();
template Status BenchConnections(Pipeline<Ipv4>&);
template Status BenchConnections(Pipeline<Ipv6>&);

}  // namespace roost::bench
