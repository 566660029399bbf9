// Sends roostd's allocations, and SQLite's, through the budget of lib/base/memory.h.
#pragma once

namespace roost {

// Called before any thread starts. It sets only a small reserve aside, so that a start has more
// room than the daemon had when it acknowledged what it now restores.
void StartAllocator();

// Called once the state is restored.
void KeepFullReserve();

}  // namespace roost
