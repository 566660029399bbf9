// Captures and backups: the answers that are not JSON.
#include "daemon/api/support.h"
#include "daemon/control/snapshot.h"
#include "lib/formats/packets/pcapng.h"

namespace roost::api {
namespace {

constexpr std::string_view kBytesType = "application/octet-stream";

Task<> SendFrames(Exchange& exchange, Capture& capture, const std::string& port, uint64_t count) {
  std::string out = pcapng::Start(port);
  for (bool listening = co_await exchange.Begin(kBytesType); listening && count != 0; out.clear()) {
    std::array<CapturedFrame, 4 * kBurst> frames;
    const size_t taken =
        capture.frames().Pop(std::span(frames).first(std::min<uint64_t>(count, frames.size())));
    for (const CapturedFrame& frame : std::span(frames).first(taken)) {
      const OwnedPacket copy(frame.copy);
      out += pcapng::Packet(FrameBytes(copy.get()), frame.length, frame.time, frame.outbound != 0);
    }
    count -= taken;
    if (count == 0) out += pcapng::Statistics(capture.lost());
    listening = co_await exchange.Write(out);
    if (taken == 0) listening = !co_await exchange.WaitForHangUp(std::chrono::milliseconds(2));
  }
}

}  // namespace

Task<Status> GetCapture(Appliance& appliance, Exchange& exchange) {
  Dataplane& dataplane = appliance.dataplane;
  const RequestTarget& target = exchange.target();
  CO_ASSIGN_OR_RETURN(const InterfaceId id, dataplane.interfaces.Find(target.Get("port")));
  const Interface interface = dataplane.interfaces[id];
  uint64_t count = UINT64_MAX;
  if (!target.Get("count").empty()) {
    CO_ASSIGN_OR_RETURN(count, ParseNumber(target.Get("count"), "the count", 1, UINT64_MAX));
  }
  std::string filter = target.Get("filter");
  if (interface.vlan != 0)
    filter =
        fmt::format("vlan {}", interface.vlan) + (filter.empty() ? "" : " and (" + filter + ")");
  const auto capture = std::make_shared<Capture>(interface.port, dataplane.pool->get());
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
  co_await SendFrames(exchange, *capture, interface.name, count);
  co_return OkStatus();
}

Task<Status> GetBackup(Appliance& appliance, Exchange& exchange) {
  constexpr size_t kChunk = size_t{1} << 16;
  CO_ASSIGN_OR_RETURN(const std::shared_ptr<const Store> backup, co_await BackUp(appliance));
  const std::string_view bytes = backup->BackupBytes();
  bool listening = co_await exchange.Begin(kBytesType);
  for (size_t at = 0; listening && at < bytes.size(); at += kChunk)
    listening = co_await exchange.Write(bytes.substr(at, kChunk));
  co_return OkStatus();
}

Task<Status> PostRestore(Appliance& appliance, Exchange& exchange) {
  CO_ASSIGN_OR_RETURN(const bool dry_run, exchange.target().Flag("dry_run"));
  CO_ASSIGN_OR_RETURN(std::string bytes, co_await exchange.ReadBody(INT32_MAX));
  StatusOr<std::unique_ptr<Store>> backup;
  const auto open = [&] { backup = Store::OpenBackup(bytes); };
  co_await appliance.loop.WaitForDisk(open);
  CO_RETURN_IF_ERROR(backup.status());
  CO_ASSIGN_OR_RETURN(const Restored restored, co_await Restore(appliance, **backup, dry_run));
  const RestoredRows& rows = restored.rows;
  Json answer;
  answer["routes"] = rows.routes;
  answer["flows"] = rows.flows;
  answer["rules"] = rows.rules;
  answer["neighbours"] = rows.neighbours;
  if (rows.sets != 0) answer.update({{"sets", rows.sets}, {"entries", rows.entries}});
  for (const auto& [kind, tally] : restored.changes) {
    if (dry_run) answer["changes"][kind] = TallyJson(tally);
  }
  co_return co_await Reply(exchange, answer);
}

}  // namespace roost::api
