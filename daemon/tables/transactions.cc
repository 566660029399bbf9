#include "daemon/tables/transactions.h"

#include <algorithm>

#include "lib/base/pages.h"
#include "lib/base/text.h"

namespace roost {

Status Change::ReserveMemory(size_t bytes_each) {
  constexpr size_t kBetweenChecks = 32'768;
  constexpr size_t kSlack = size_t{96} << 20;
  ++staged_;
  if (staged_ % kBetweenChecks != 0 || AvailableMemory() > staged_ * bytes_each + kSlack)
    return OkStatus();
  return Exhausted(
      "the daemon has no memory for more than {} records of this load; nothing was changed",
      WithCommas(staged_));
}

Task<> Transactions::WaitForWorkers() {
  // A worker on another core is done within microseconds. One that shares this core must be let
  // run.
  constexpr int kSpins = 20;
  const Reclaimer::Ticket ticket = reclaimer_.Issue();
  for (int turn = 0; reclaimer_.Poll(), !reclaimer_.IsSafe(ticket); ++turn) {
    Task<> pause = turn < kSpins ? loop_.Yield() : loop_.Sleep(std::chrono::microseconds(100));
    co_await pause;
  }
}

Task<Status> Transactions::Apply(const std::vector<Change*>& changes, Mode mode) {
  for (Change* const change : changes) CO_RETURN_IF_ERROR(co_await change->Prepare());
  if (mode == Mode::kDryRun) co_return OkStatus();

  if (store_ && mode == Mode::kDurable) {
    Delta delta;
    for (Change* const change : changes) co_await change->Record(delta);
    Status stored;
    const auto write = [&] { stored = store_->Write(delta); };
    if (!delta.empty()) co_await loop_.WaitForDisk(write);
    stats_.store_failures += stored.ok() ? 0 : 1;
    CO_RETURN_IF_ERROR(stored);
  }

  for (Change* const change : changes) co_await change->Build();
  for (Change* const change : changes) change->Publish();
  co_await WaitForWorkers();
  for (Change* const change : changes) co_await change->Finish();
  co_return OkStatus();
}

Task<Status> Transactions::RunAll(std::vector<Change*> changes, Mode mode) {
  const Mutex::Guard guard = co_await mutex_.Lock();
  const Clock::time_point start = Clock::now();
  const Status status = co_await Apply(changes, mode);
  if (!status.ok()) {
    ++stats_.refused;
  } else if (mode != Mode::kDryRun) {
    const double seconds = std::chrono::duration<double>(Clock::now() - start).count();
    ++stats_
          .by_duration[std::ranges::lower_bound(Stats::kBounds, seconds) - Stats::kBounds.begin()];
    stats_.seconds += seconds;
  }
  co_return status;
}

}  // namespace roost
