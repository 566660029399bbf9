// Keeps a process inside its memory limits, and says when work must be refused.
//
// A reserve is set aside. A small allocation that finds no memory is served from it, so it does not
// fail: no container is left half changed, and what follows a commit can finish. A large allocation
// may fail, as it may take only the first half of the reserve. Work that can be refused asks
// IsShort between its steps, and so leaves the second half to work that cannot.
//
// Under a cgroup, or at the end of the machine's memory, no allocation fails. So each is charged
// against the room that was last measured, whether or not its pages have been touched yet.
//
// Any thread may call these. Until a reserve is set, nothing is refused.
#pragma once

#include <absl/functional/function_ref.h>

#include <cstddef>
#include <cstdint>

#include "lib/base/status.h"

namespace roost::memory {

// From here on an allocation is large. Abseil's hash tables do not survive a failed allocation, so
// they must stay below.
inline constexpr size_t kLarge = size_t{2} << 20;

// While a process restores what it held before, its untouched pages are not held against it.
enum class Untouched : uint8_t { kFree, kCharged };
void SetReserve(size_t bytes, Untouched untouched);

// Holds enough address space for large allocations of that many bytes, so that it is still there if
// the limit is lowered. Any allocation may take it.
void Hold(size_t bytes);

// Calls `attempt`, which allocates about that many bytes, until it gives something or the reserve
// has no more to offer. Null if it is refused.
void* Take(size_t bytes, absl::FunctionRef<void*()> attempt);

// Notes bytes that have been taken, or with a negative number freed.
void Count(int64_t bytes);

// What this thread has taken and not freed, since it made the meter. Work in between must not
// pause.
class Meter {
 public:
  Meter();
  int64_t bytes() const;

 private:
  int64_t start_;
};

// Whether half of the reserve is gone.
bool IsShort();

// Whether that much more could be taken, and leave the reserve whole.
bool CanSpare(size_t bytes);

// How much that is at most.
uint64_t Spare();

Status Shortage();

}  // namespace roost::memory
