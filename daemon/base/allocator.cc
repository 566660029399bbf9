#include "daemon/base/allocator.h"

#include <malloc.h>
#include <pthread.h>
#include <sqlite3.h>

#include <cstdlib>
#include <new>

#include "lib/base/memory.h"

namespace roost {
namespace {

constexpr size_t kMegabyte = size_t{1} << 20;

// With malloc's own word.
int64_t Footprint(void* block) {
  return block == nullptr ? 0 : static_cast<int64_t>(malloc_usable_size(block) + sizeof(size_t));
}

void* Allocate(size_t bytes, size_t alignment = 0) {
  void* const block = memory::Take(
      bytes, [&] { return alignment == 0 ? std::malloc(bytes) : memalign(alignment, bytes); });
  memory::Count(Footprint(block));
  return block;
}

void* Reallocate(void* block, size_t bytes) {
  const int64_t before = Footprint(block);
  void* const moved = memory::Take(bytes, [&] { return std::realloc(block, bytes); });
  if (moved != nullptr) memory::Count(Footprint(moved) - before);
  return moved;
}

void Free(void* block) {
  memory::Count(-Footprint(block));
  std::free(block);
}

void* OrThrow(void* block) { return block != nullptr ? block : throw std::bad_alloc(); }

}  // namespace

void StartAllocator() {
  // By default each thread would take 64 MB of address space for a heap, and 8 for its stack.
  mallopt(M_ARENA_MAX, 1);
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, kMegabyte);
  pthread_setattr_default_np(&attributes);
  pthread_attr_destroy(&attributes);
  // Large blocks, the reserve's among them, are then given back whole when they are freed.
  mallopt(M_MMAP_THRESHOLD, kMegabyte / 2);
  mallopt(M_TRIM_THRESHOLD, kMegabyte);

  sqlite3_mem_methods methods = {
      .xMalloc = [](int bytes) { return Allocate(bytes); },
      .xFree = Free,
      .xRealloc = [](void* block, int bytes) { return Reallocate(block, bytes); },
      .xSize = [](void* block) { return static_cast<int>(malloc_usable_size(block)); },
      .xRoundup = [](int bytes) { return (bytes + 7) & ~7; },
      .xInit = [](void* /*data*/) { return SQLITE_OK; },
      .xShutdown = [](void* /*data*/) {}};
  sqlite3_config(SQLITE_CONFIG_MALLOC, &methods);
  memory::SetReserve(4 * kMegabyte, memory::Untouched::kFree);
}

void KeepFullReserve() { memory::SetReserve(32 * kMegabyte, memory::Untouched::kCharged); }

}  // namespace roost

// A sanitizer brings its own. The other forms call these.
#ifndef __SANITIZE_ADDRESS__
// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name)
void* operator new(size_t bytes) { return roost::OrThrow(roost::Allocate(bytes)); }
void* operator new(size_t bytes, std::align_val_t alignment) {
  return roost::OrThrow(roost::Allocate(bytes, static_cast<size_t>(alignment)));
}
void operator delete(void* block) noexcept { roost::Free(block); }
void operator delete(void* block, size_t /*bytes*/) noexcept { roost::Free(block); }
void operator delete(void* block, std::align_val_t /*alignment*/) noexcept { roost::Free(block); }
void operator delete(void* block, size_t /*bytes*/, std::align_val_t /*alignment*/) noexcept {
  roost::Free(block);
}
// NOLINTEND(readability-inconsistent-declaration-parameter-name)
#endif
