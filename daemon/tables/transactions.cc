#include "daemon/tables/transactions.h"

#include <algorithm>

#include "lib/base/memory.h"

namespace roost {

std::string ToString(const Tally& tally) {
  return fmt::format("{} added, {} changed, {} removed", tally.added, tally.changed, tally.removed);
}

bool Transactions::CanGrow() const { return !start_margin || memory::CanSpare(start_margin()); }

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

Task<Status> Transactions::Attempt(const std::vector<Change*>& changes, Mode mode,
                                   Journal* journal) {
  for (Change* const change : changes) {
    change->may_edit_in_place = changes.size() == 1;
    CO_RETURN_IF_ERROR(co_await change->Prepare());
  }
  if (mode == Mode::kDryRun) co_return OkStatus();
  for (Change* const change : changes) co_await change->Build();
  reclaimer_.Poll();
  if (std::ranges::any_of(changes, &Change::grows) && !CanGrow()) co_return memory::Shortage();
  if (journal == nullptr) co_return OkStatus();

  for (Change* const change : changes) co_await change->Record(*journal);
  const Status stored = co_await journal->Commit();
  stats_.store_failures += stored.code() == StatusCode::kUnavailable ? 1 : 0;
  co_return stored;
}

Task<Status> Transactions::Apply(const std::vector<Change*>& changes, Mode mode) {
  std::optional<Journal> journal;
  if (store_ && mode == Mode::kDurable) journal.emplace(*store_, loop_);
  Status status;
  try {
    status = co_await Attempt(changes, mode, journal ? &*journal : nullptr);
  } catch (const std::bad_alloc&) {
    status = memory::Shortage();
  }
  if (!status.ok() || mode == Mode::kDryRun) {
    for (Change* const change : changes) co_await change->Abandon();
    if (journal) co_await journal->Undo();
    co_return status;
  }

  reclaimer_.Batch([&] {
    for (Change* const change : changes) change->Publish();
  });
  ++stats_.applied;
  co_await WaitForWorkers();
  for (Change* const change : changes) co_await change->Finish();
  co_return OkStatus();
}

Task<StatusOr<size_t>> Transactions::Purge(Delta::Purge purge) {
  StatusOr<size_t> rows;
  const auto write = [&] { rows = store_->Purge(purge); };
  try {
    co_await loop_.WaitForDisk(write);
  } catch (const std::bad_alloc&) {
    store_->Undo();
    rows = memory::Shortage();
  }
  co_return rows;
}

Task<Status> Transactions::RunAll(std::vector<Change*> changes, Mode mode) {
  const Mutex::Guard guard = co_await mutex_.Lock();
  const Clock::time_point start = Clock::now();
  const Status status = co_await Apply(changes, mode);
  if (start_margin) memory::Hold(start_margin());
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
