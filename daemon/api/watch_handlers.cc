// Captures and talkers.
#include <cmath>

#include "daemon/api/support.h"
#include "lib/formats/packets/pcapng.h"

namespace roost::api {
namespace {

// Describes each interface before its first frame.
class CaptureStream {
 public:
  CaptureStream(const Appliance& appliance, std::optional<std::string> name, InterfaceId first)
      : out(pcapng::Section()), appliance_(appliance), name_(std::move(name)) {
    NumberOf(first);
  }

  void Add(const CapturedFrame& frame) {
    const OwnedPacket copy(frame.copy);
    std::string comment(frame.reason ? ToString(*frame.reason) : "");
    if (frame.rule) comment += ", " + appliance_.rules.NameOf(*frame.rule);
    const uint32_t number = NumberOf(frame.interface);
    out += pcapng::Packet(
        {number, frame.time, FrameBytes(copy.get()), frame.length, frame.outbound, comment});
  }

  std::string out;

 private:
  uint32_t NumberOf(InterfaceId interface) {
    const auto [known, added] = numbers_.try_emplace(interface, numbers_.size());
    if (added)
      out += pcapng::Description(name_.value_or(appliance_.dataplane.interfaces.NameOf(interface)));
    return known->second;
  }

  const Appliance& appliance_;
  std::optional<std::string> name_;  // For all of them.
  std::map<InterfaceId, uint32_t> numbers_;
};

Task<> SendFrames(Exchange& exchange, Capture& capture, CaptureStream& stream, uint64_t count) {
  uint64_t lost = 0;
  for (bool listening = co_await exchange.Begin(kBytesType); listening && count != 0;) {
    size_t taken = 0;
    for (CapturedFrame frame{};
         taken < 4 * kBurst && count != 0 && capture.frames().Pop({&frame, 1}) == 1;
         ++taken, --count) {
      stream.Add(frame);
    }
    const uint64_t told = std::exchange(lost, capture.lost());
    if (told != lost || count == 0) stream.out += pcapng::Statistics(lost);
    listening = co_await exchange.Write(stream.out);
    stream.out.clear();
    if (taken == 0) listening = !co_await exchange.WaitForHangUp(std::chrono::milliseconds(2));
  }
}

// Frames pass a port, and are dropped on a VLAN or a member too.
Capture::Interfaces CapturedOf(const Dataplane& dataplane, std::optional<InterfaceId> chosen,
                               bool dropped) {
  Capture::Interfaces captured;
  if (!chosen && dropped) return captured.set();
  for (const Interface* const interface : dataplane.interfaces.all()) {
    const Port& port = *dataplane.ports[interface->port];
    captured[interface->id] =
        !chosen   ? !port.config().is_bond()
        : dropped ? interface->id == chosen || port.id() == chosen || port.upper().id() == chosen
                  : interface->id == dataplane.interfaces[*chosen].port;
  }
  return captured;
}

StatusOr<uint64_t> CountOf(const RequestTarget& target, uint64_t most, uint64_t otherwise) {
  const std::string text = target.Get("count");
  return text.empty() ? otherwise : ParseNumber(text, "the count", 1, most);
}

}  // namespace

Task<Status> GetCapture(Appliance& appliance, Exchange& exchange) {
  Dataplane& dataplane = appliance.dataplane;
  const RequestTarget& target = exchange.target();
  std::optional<InterfaceId> chosen;
  if (!target.Get("port").empty()) {
    CO_ASSIGN_OR_RETURN(chosen, dataplane.interfaces.Find(target.Get("port")));
  }
  CO_ASSIGN_OR_RETURN(const uint64_t count, CountOf(target, UINT64_MAX, UINT64_MAX));
  CO_ASSIGN_OR_RETURN(const bool dropped, target.Flag("dropped"));
  std::string filter = target.Get("filter");
  const Link link = dataplane.interfaces.link(chosen.value_or(0));
  const bool by_tag = link.vlan != 0 && !dropped;
  if (by_tag)
    filter = fmt::format("vlan {}", link.vlan) + (filter.empty() ? "" : " and (" + filter + ")");
  CaptureStream stream(appliance, by_tag ? std::optional(target.Get("port")) : std::nullopt,
                       by_tag ? link.port : chosen.value_or(0));
  const auto capture = std::make_shared<Capture>(CapturedOf(dataplane, chosen, dropped), dropped,
                                                 dataplane.pool->get());
  Status compiled;
  const auto compile = [&] { compiled = capture->Compile(filter); };
  co_await appliance.loop.WaitForDisk(compile);
  CO_RETURN_IF_ERROR(compiled);
  CO_RETURN_IF_ERROR(dataplane.captures.Start(*capture));
  const auto stop = [&](Captures* captures) {
    captures->Stop(capture, dataplane.tables.reclaimer);
  };
  const std::unique_ptr<Captures, decltype(stop)> at_exit(&dataplane.captures, stop);
  // A client that has the answer's first bytes misses no later frame.
  co_await appliance.transactions.WaitForWorkers();
  co_await SendFrames(exchange, *capture, stream, count);
  co_return OkStatus();
}

Task<Status> GetTalkers(Appliance& appliance, Exchange& exchange) {
  constexpr std::array<std::string_view, 3> kKinds = {"source", "destination", "flow"};
  const std::string by = exchange.target().Get("by");
  const size_t kind = by.empty() ? 0 : std::ranges::find(kKinds, by) - kKinds.begin();
  if (kind == kKinds.size())
    co_return Invalid("'by' is source, destination or flow, and not {}", Quote(by));
  CO_ASSIGN_OR_RETURN(const uint64_t count, CountOf(exchange.target(), 1000, 20));
  const std::vector<Talkers::Talker> talkers =
      co_await appliance.talkers.Heaviest(static_cast<Talkers::By>(kind), count, appliance.loop);
  Json answer = Json::array();
  for (const auto& [key, packets, bytes] : talkers) {
    Json& talker = answer.emplace_back();
    talker["key"] = key;
    talker["packets_per_second"] = std::round(packets * 10) / 10;
    talker["bytes_per_second"] = std::round(bytes * 10) / 10;
  }
  co_return co_await Reply(exchange, answer);
}

}  // namespace roost::api
