// The rules' verdicts for a capture or a trace. It runs the workers' own code, with connections of
// its own, and changes nothing.
#include <absl/container/btree_map.h>
#include <absl/strings/escaping.h>

#include <cmath>

#include "daemon/api/dry_packet.h"
#include "daemon/api/support.h"
#include "lib/formats/rules/rule_syntax.h"
#include "lib/track/tracking.h"

namespace roost::api {
namespace {

// Small, since all of a request's are kept until it has been read.
struct Classified {
  std::optional<uint32_t> rule;
  std::optional<Drop> reason;
  std::optional<PacketState> state;
  Verdict verdict = Verdict::kAccept;
  bool is_ip = true;
  bool limited = false;
};

Json ClassifiedJson(const Classified& answer) {
  Json json = {
      {"action",
       answer.limited && answer.verdict == Verdict::kAccept ? "limit" : ToString(answer.verdict)},
      {"rule", nullptr}};
  if (answer.rule) json["rule"] = *answer.rule;
  if (answer.reason) json["reason"] = ToString(*answer.reason);
  if (!answer.is_ip) json["reason"] = "not_ip";
  if (answer.state) json["state"] = ToString(*answer.state);
  return json;
}

class Classifier {
 public:
  // With no `ingress`, each packet arrives on the port that leads to its source.
  Classifier(const Appliance& appliance, std::optional<InterfaceId> ingress)
      : appliance_(appliance), ingress_(ingress), moment_{0, appliance.config.connections.limits} {}

  // Time in a capture never runs backwards, nor so far at once that ticks would wrap.
  void AdvanceTo(double seconds) {
    const double tick = std::floor(seconds * track::kTicksPerSecond);
    if (last_tick_ && tick <= *last_tick_) return;
    moment_.now += static_cast<track::Ticks>(std::min(tick - last_tick_.value_or(tick), 0x1p29));
    last_tick_ = tick;
  }

  void Take(Bytes packet) {
    answers.push_back({.is_ip = !packet.empty()});
    if (packet.empty()) return;
    WithFamily(IsV6(packet), [&]<typename Family>(Family) {
      const auto& ip = HeaderAt<IpHeader<Family>>(packet.data());
      if (packet.size() < sizeof(ip) || ip.version() != (Family::kIsV6 ? 6 : 4) ||
          ip.header_size() < sizeof(ip)) {
        answers.back() = {.reason = Drop::kBadHeader, .verdict = Verdict::kDrop};
        return;
      }
      // A capture may have cut the packet short, or have seen it before a device set its length.
      if (ip.packet_size() >= ip.header_size())
        packet = packet.first(std::min(packet.size(), ip.packet_size()));
      FlowKey<Family> key;
      const PacketTraits traits = ParseTransport(packet, key);
      Follow(packet, key, traits, FactsOf<Family>(packet, traits));
    });
  }

  // A trace shows no flags, so its TCP is picked up in mid-stream.
  void Take(const FlowTuple& tuple) {
    answers.emplace_back();
    WithFamily(tuple.is_v6(), [&](auto family) {
      Follow({}, tuple.As(family), {.flags = PacketTraits::kHasPorts}, {});
    });
  }

  std::deque<Classified> answers;

 private:
  // A later fragment whose first may yet come.
  struct Orphan {
    size_t place;
    track::Ticks since;
    FlowTuple tuple;
    PacketTraits traits;
    PacketFacts facts;
  };

  // Returns whether the packet is to open a connection if it can.
  template <typename Family>
  bool Judge(const FlowKey<Family>& key, const PacketTraits& traits, const PacketFacts& facts,
             Classified& answer) const {
    const RuleSet& rules = appliance_.rules.set();
    const Rulings rulings = Decide<Family>(nullptr, rules, key, traits,
                                           WithWay(appliance_.dataplane, key, traits, facts));
    answer = {.verdict = rulings.decision(0).verdict, .limited = rulings.limited != 0};
    if (rulings.slot(0) != kNoRule) answer.rule = rules.rule(rulings.slot(0)).priority;
    if (rulings.evasive != 0) answer.reason = Drop::kHiddenHeader;
    if (rules.tracks()) answer.state = traits.state;
    return rulings.Opens(0, rules);
  }

  template <typename Family>
  void Follow(Bytes packet, const FlowKey<Family>& key, PacketTraits traits,
              const PacketFacts& facts) {
    const Way back = ingress_ ? Way() : WayBack(appliance_.dataplane.tables, key);
    traits.ingress = ingress_.value_or(back.drop ? kNoPort : back.hop.interface);
    if (!appliance_.rules.set().tracks()) {
      Judge(key, traits, facts, answers.back());
      return;
    }
    if (!tables_) tables_.emplace(reclaimer_, appliance_.connections.capacity(), counts_);
    Columns<Family> one;
    one.headers[0] = reinterpret_cast<IpHeader<Family>*>(const_cast<uint8_t*>(packet.data()));
    one.sizes[0] = packet.size();
    one.keys[0] = key;
    one.traits[0] = traits;
    one.size = 1;
    track::Tracking<Family> tracking;
    FetchQueue unused;
    tracking.Start(one, *tables_, Isa::kPortable, unused);
    tracking.Advance(unused);
    tracking.Finish(1, moment_);
    if (Judge(key, one.traits[0], facts, answers.back()) && tracking.opening != 0)
      Open(tracking.sighting(0), tracking.digest(0));
    if (tracking.orphans != 0)
      orphans_.insert({tracking.digest(0),
                       {answers.size() - 1, moment_.now, FlowTuple::Of(key), traits, facts}});
    if (const std::optional<uint64_t> datagram = tracking.DatagramOfFirstFragment(0))
      Adopt<Family>(*datagram, one.traits[0].state);
  }

  template <typename Family>
  void Open(const track::Sighting<Family>& packet, uint64_t digest) {
    track::ConnectionTable<Family>& table = tables_->connections[Family{}];
    const bool swept_lately = track::Since(swept_, moment_.now) < track::kTicksPerSecond;
    if (table.size() == table.capacity() && !swept_lately) {
      table.Tidy(1, table.end(), moment_);
      swept_ = moment_.now;
    }
    table.IsReadyFor(1);
    if (table.Open(packet, digest, moment_)) return;
    answers.back().verdict = Verdict::kDrop;
    answers.back().reason = Drop::kConnectionLimit;
  }

  template <typename Family>
  void Adopt(uint64_t datagram, PacketState state) {
    for (auto [orphan, end] = orphans_.equal_range(datagram); orphan != end; ++orphan) {
      auto& [place, since, tuple, traits, facts] = orphan->second;
      traits.state = state;
      if (track::Since(since, moment_.now) <= track::kFragmentPatience)
        Judge(tuple.template As<Family>(), traits, facts, answers[place]);
    }
    orphans_.erase(datagram);
  }

  const Appliance& appliance_;
  std::optional<InterfaceId> ingress_;
  track::Moment moment_;
  std::optional<double> last_tick_;
  track::Ticks swept_ = 0;
  Reclaimer reclaimer_;
  track::Counts counts_;
  std::optional<track::Tables> tables_;
  absl::btree_multimap<uint64_t, Orphan> orphans_;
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
