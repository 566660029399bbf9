// Rows on their way into a state file or a backup. They go in parts, so that a large transaction
// takes no more memory here than a small one.
#pragma once

#include "daemon/base/loop.h"
#include "daemon/store/store.h"

namespace roost {

class Journal : public Delta {
 public:
  Journal(Store& store, Loop& loop) : store_(store), loop_(loop) {}

  // Call it whenever the part is full(). It pauses, and throws std::bad_alloc if memory is short.
  // Other errors wait for Commit.
  Task<> Flush();

  Task<Status> Commit();

  // After an exception.
  Task<> Undo();

 private:
  Task<> Write(bool last);

  Store& store_;
  Loop& loop_;
  Status status_;
  bool open_ = false;
};

}  // namespace roost
