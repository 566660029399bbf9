#include "daemon/tables/journal.h"

namespace roost {

Task<> Journal::Write(bool last) {
  const auto write = [&] { status_ = store_.Write(*this, last); };
  if (status_.ok()) {
    open_ = true;
    co_await loop_.WaitForDisk(write);
  }
  open_ = status_.ok() && !last;
  ClearRows();
}

Task<> Journal::Flush() {
  co_await Write(false);
  co_await loop_.refusable().Step(Pacer::kMany);
}

Task<Status> Journal::Commit() {
  if (open_ || !empty()) co_await Write(true);
  co_return status_;
}

Task<> Journal::Undo() {
  if (!std::exchange(open_, false)) co_return;
  const auto undo = [&] { store_.Undo(); };
  try {
    co_await loop_.WaitForDisk(undo);
  } catch (const std::bad_alloc&) {
    undo();  // There is no thread to be had.
  }
}

}  // namespace roost
