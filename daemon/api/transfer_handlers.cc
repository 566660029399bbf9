// Backups.
#include "daemon/api/support.h"
#include "daemon/control/backup.h"

namespace roost::api {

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
  std::vector<std::string> outcomes;
  for (const auto& [kind, tally] : restored.changes) {
    if (dry_run) answer["changes"][kind] = TallyJson(tally);
    outcomes.push_back(fmt::format("{} {}", kind, tally));
  }
  if (restored.resize)
    answer["resize"] = {{"from", restored.resize->first}, {"to", restored.resize->second}};
  if (!dry_run)
    LogChange("restore", fmt::to_string(fmt::join(outcomes, "; ")), exchange.requester());
  co_return co_await Reply(exchange, answer);
}

}  // namespace roost::api
