// What Linux says of this process's memory and its limits. Nothing here allocates.
#pragma once

#include <cstdint>

namespace roost {

struct MemoryRoom {
  static MemoryRoom Measure();

  // What the process can still fill, by the machine's memory and the limits of its cgroups. Past
  // this no allocation fails: the process is killed.
  int64_t to_fill;

  // What it can still map, by its limits on address space and data.
  int64_t to_map;

  int64_t filled;  // Its anonymous memory.
};

// What this process has in memory, huge pages included.
uint64_t ResidentMemory();

// How much more memory this process can have for tables, free huge pages included.
uint64_t AvailableMemory();

}  // namespace roost
