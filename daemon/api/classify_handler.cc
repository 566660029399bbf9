// What becomes of each packet of a capture or a trace. It runs the workers' stages, with
// connections of its own, and changes nothing.
#include <absl/container/btree_map.h>
#include <absl/strings/escaping.h>

#include <cmath>

#include "daemon/api/dry_run.h"
#include "daemon/api/support.h"
#include "lib/net/checksum.h"

namespace roost::api {
namespace {

// Small, since all of a request's are kept until it has been read.
struct Classified {
  std::string_view action = "accept";
  std::optional<uint32_t> rule;
  std::optional<Drop> drop;
  std::optional<PacketState> state;
  bool has_reason = false;  // It is dropped before the rules, or in spite of them.
  bool is_ip = true;
};

Json ClassifiedJson(const Classified& answer) {
  Json json = {{"action", answer.action}, {"rule", nullptr}};
  if (answer.rule) json["rule"] = *answer.rule;
  if (answer.has_reason) json["reason"] = ToString(*answer.drop);
  if (!answer.is_ip) json["reason"] = "not_ip";
  if (answer.state) json["state"] = ToString(*answer.state);
  if (answer.drop) json["drop"] = ToString(*answer.drop);
  return json;
}

// A capture may have cut the packet short, or have seen it before a device set its length and its
// checksum. This gives it as it was on the wire, with zeros for what is missing.
template <typename Family>
Datagram AsSent(Bytes captured) {
  Datagram packet(captured.begin(), captured.end());
  if (packet.size() < sizeof(IpHeader<Family>)) return packet;
  const auto ip = [&]() -> auto& { return HeaderAt<IpHeader<Family>>(packet.data()); };
  if constexpr (Family::kIsV6) {
    packet.resize(ip().packet_size());
  } else {
    if (ip().packet_size() < ip().header_size()) ip().total_length = packet.size();
    packet.resize(std::max({ip().packet_size(), ip().header_size(), sizeof(Ipv4Header)}));
    UpdateChecksum(ip());
  }
  return packet;
}

class Classifier {
 public:
  // With no `ingress`, each packet arrives on the port that leads to its source.
  Classifier(const Appliance& appliance, std::optional<InterfaceId> ingress)
      : appliance_(appliance), ingress_(ingress), runs_(std::in_place, appliance.dataplane) {}

  // Time in a capture never runs backwards, nor so far at once that ticks would wrap.
  void AdvanceTo(double seconds) {
    const double tick = std::floor(seconds * track::kTicksPerSecond);
    if (last_tick_ && tick <= *last_tick_) return;
    now_ += static_cast<track::Ticks>(std::min(tick - last_tick_.value_or(tick), 0x1p29));
    last_tick_ = tick;
  }

  void Take(Bytes captured) {
    answers.push_back({.is_ip = !captured.empty()});
    if (captured.empty()) return;
    WithFamily(IsV6(captured), [&]<typename Family>(Family) {
      Judge<Family>(AsSent<Family>(captured), answers.size() - 1);
    });
  }

  // A trace tries the rules: it has any addresses, and ports with any protocol. It shows no flags,
  // so its TCP is picked up in mid-stream.
  void Take(const FlowTuple& tuple) {
    answers.emplace_back();
    WithFamily(tuple.is_v6(), [&](auto family) {
      auto& burst = runs_[family].Parse(BuildPacket({tuple}), IngressFor(tuple.source),
                                        CurrentSnapshot(), now_);
      Commit(DecideAnyway(burst, tuple.As(family), {.flags = PacketTraits::kHasPorts}),
             answers.back());
    });
  }

  std::deque<Classified> answers;

 private:
  // A later fragment whose first may yet come.
  struct Early {
    size_t place;
    track::Ticks since;
    Datagram headers;
  };

  InterfaceId IngressFor(const IpAddress& source) const {
    return ingress_ ? *ingress_ : PortToward(appliance_.dataplane, source);
  }

  // The tables grow with the capture, up to the daemon's capacity.
  void MakeRoom() {
    constexpr uint32_t kFirstCapacity = 4096;
    const uint32_t most = appliance_.connections.capacity();
    const uint32_t had = tables_ ? tables_->connections.v4.capacity() : 0;
    if (had == most ||
        (tables_ && std::max(tables_->connections.v4.size(), tables_->connections.v6.size()) < had))
      return;
    auto larger = std::make_unique<track::Tables>(
        reclaimer_, std::min(std::max(4 * had, kFirstCapacity), most), counts_);
    if (tables_) {
      larger->connections.v4.CopyFrom(tables_->connections.v4);
      larger->connections.v6.CopyFrom(tables_->connections.v6);
      std::swap(larger->fragments, tables_->fragments);
    }
    tables_ = std::move(larger);
  }

  // With this request's connections, and no pins.
  const Snapshot& CurrentSnapshot() {
    snapshot_ = appliance_.dataplane.snapshot();
    if (snapshot_.rules->tracks()) MakeRoom();
    snapshot_.connections = tables_.get();
    snapshot_.limits.lowered = 0;
    snapshot_.balances = false;
    return snapshot_;
  }

  // As if it had passed the checks of its addresses and options.
  template <typename Family>
  const Burst<Family>& DecideAnyway(Burst<Family>& burst, const FlowKey<Family>& key,
                                    PacketTraits traits) {
    traits.ingress = burst.ingress[0];
    burst.keys[0] = key;
    burst.traits[0] = traits;
    burst.odd = traits.is_odd() ? 1 : 0;
    burst.unsound = 0;
    return runs_[Family{}].Decide();
  }

  template <typename Family>
  static std::optional<uint32_t> RuleOf(const Burst<Family>& burst) {
    const RuleSlot slot = RulingOf(burst).rule;
    return slot == kNoRule ? std::nullopt : std::optional(burst.rules().rule(slot).priority);
  }

  template <typename Family>
  void Judge(const Datagram& packet, size_t place) {
    const bool has_header =
        packet.size() >= sizeof(IpHeader<Family>) && IsWhole<Family>(packet.data(), packet.size());
    Burst<Family>& burst = runs_[Family{}].Parse(
        packet, has_header ? IngressFor(SourceOf(packet)) : kNoPort, CurrentSnapshot(), now_);
    Commit(runs_[Family{}].Decide(), answers[place]);
    if (burst.unsound != 0) {
      // A capture from another network, or from a loopback interface, still tries the rules.
      FlowKey<Family> key;
      if (has_header)
        answers[place].rule = RuleOf(DecideAnyway(burst, key, ParseTransport(packet, key)));
      return;
    }
    const uint64_t datagram = burst.datagrams[0];
    if (burst.later_fragments != 0 && !burst.firsts[0]) {
      const Bytes headers = Bytes(packet).first(burst.traits[0].transport_offset);
      early_.insert({datagram, {place, now_, {headers.begin(), headers.end()}}});
    }
    if (burst.first_fragments == 0) return;
    for (auto early = early_.find(datagram); early != early_.end(); early = early_.find(datagram)) {
      const Early later = std::move(early_.extract(early).mapped());
      if (track::Since(later.since, now_) <= track::kFragmentPatience)
        Judge<Family>(AsSent<Family>(later.headers), later.place);
    }
  }

  // Answers, and does to this request's connections what a worker would.
  template <typename Family>
  void Commit(const Burst<Family>& burst, Classified& answer) {
    using Fate = track::FirstFragment::Fate;
    const Verdicts& verdicts = burst.verdicts;
    answer = {RulingOf(burst).action, RuleOf(burst)};
    if (burst.tracked && burst.unsound == 0) answer.state = burst.traits[0].state;
    if (burst.dropped != 0) answer.drop = burst.faults[0].reason;

    if (burst.examined != 0) burst.connections().Apply(burst.tracking.finding(0), now_);
    const track::FirstFragment* const first = burst.FirstOf(0);
    const bool refused = burst.opens != 0 ? !Open(burst.tracking.tuple(0), burst.tracking.digest(0))
                                          : first != nullptr && first->fate == Fate::kNoConnection;
    if (refused) answer.drop = Drop::kConnectionLimit;
    if (burst.first_fragments != 0) {
      tables_->fragments.Put(
          burst.datagrams[0],
          AsFirstFragment(burst, 0, refused ? Fate::kNoConnection : Fate::kJudged));
    }
    answer.has_reason = refused || (burst.unsound | verdicts.evasive) != 0;
    if (answer.has_reason) answer.action = "drop";
  }

  template <typename Family>
  bool Open(const track::Tuple<Family>& packet, uint64_t digest) {
    track::ConnectionTable<Family>& table = tables_->connections[Family{}];
    const track::Moment moment = {now_, snapshot_.limits};
    if (table.size() == table.capacity() && track::Since(swept_, now_) >= track::kTicksPerSecond) {
      table.Expire(1, table.end(), moment);
      swept_ = now_;
    }
    table.IsReadyFor(1);
    return table.Open(packet, digest, moment);
  }

  const Appliance& appliance_;
  std::optional<InterfaceId> ingress_;
  PerFamily<DryRun> runs_;
  Snapshot snapshot_ = {};
  track::Ticks now_ = 0;
  std::optional<double> last_tick_;
  track::Ticks swept_ = 0;
  Reclaimer reclaimer_;
  track::Counts counts_;
  std::unique_ptr<track::Tables> tables_;
  absl::btree_multimap<uint64_t, Early> early_;
};

Status TakePacket(Classifier& classifier, const std::string& digits) {
  if (digits.size() % 2 != 0 ||
      digits.find_first_not_of("0123456789abcdefABCDEF") != std::string::npos) {
    return Invalid("a packet is a string of hexadecimal digits");
  }
  const std::string bytes = absl::HexStringToBytes(digits);
  classifier.Take(Bytes(reinterpret_cast<const uint8_t*>(bytes.data()), bytes.size()));
  return OkStatus();
}

Status TakeRecord(Classifier& classifier, std::string_view line) {
  ASSIGN_OR_RETURN(const Json record, ParseJson(line));
  if (record.is_string()) return TakePacket(classifier, record.get_ref<const std::string&>());
  if (!record.contains("packet")) {
    ASSIGN_OR_RETURN(const FlowTuple tuple, TupleFromJson(record));
    classifier.Take(tuple);
    return OkStatus();
  }
  JsonFields fields(record, {"packet", "time"});
  const std::string digits = fields.Text("packet").value_or("");
  RETURN_IF_ERROR(fields.status());
  if (const Json* const time = fields.Find("time")) {
    if (!time->is_number()) return Invalid("time: expected a number of seconds");
    classifier.AdvanceTo(std::clamp(time->get<double>(), -0x1p50, 0x1p50));
  }
  return TakePacket(classifier, digits);
}

}  // namespace

Task<Status> PostClassify(Appliance& appliance, Exchange& exchange) {
  CO_ASSIGN_OR_RETURN(const bool by_route, exchange.target().Flag("iif_by_route"));
  std::optional<InterfaceId> ingress;
  if (!by_route) ingress = kNoPort;
  if (const std::string name = exchange.target().Get("iif"); !name.empty()) {
    if (by_route) co_return Invalid("give iif or iif_by_route, not both");
    CO_ASSIGN_OR_RETURN(ingress, appliance.dataplane.interfaces.FindRouted(name));
  }
  // A coroutine's frame is not aligned enough for it.
  const auto classifier = std::make_unique<Classifier>(appliance, ingress);
  const auto take = [&](std::string_view line, uint32_t number) {
    return AtLine(number, TakeRecord(*classifier, line));
  };
  CO_RETURN_IF_ERROR(co_await exchange.ReadLines(take));
  std::deque<Classified>& answers = classifier->answers;
  for (bool listening = co_await exchange.Begin(kLinesType); listening && !answers.empty();) {
    std::string out;
    for (size_t i = 0; i < kRecordsPerChunk && !answers.empty(); ++i, answers.pop_front())
      out += Dump(ClassifiedJson(answers.front())) + "\n";
    listening = co_await exchange.Write(out);
  }
  co_return OkStatus();
}

}  // namespace roost::api
