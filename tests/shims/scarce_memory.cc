// Preloaded into roostd, this makes memory run out at a chosen allocation. From then on only what
// has been freed since can be had. Reserved huge pages can never be had.
//
// $SCARCE_MEMORY names a file of one 64-bit number, which the test sets: the allocations that may
// still succeed. It stays at zero once memory has run out, and a negative number ends the shortage.
#include <fcntl.h>
#include <malloc.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <atomic>
#include <cerrno>
#include <cstdint>
#include <cstdlib>

// NOLINTBEGIN(bugprone-reserved-identifier,readability-identifier-naming,readability-inconsistent-declaration-parameter-name,cert-dcl37-c,cert-dcl51-cpp,performance-no-int-to-ptr)
extern "C" {
void* __libc_malloc(size_t);
void* __libc_realloc(void*, size_t);
void* __libc_memalign(size_t, size_t);
void __libc_free(void*);
}

namespace {

std::atomic<int64_t>* countdown = nullptr;
std::atomic<int64_t> freed = 0;

void* Map(void* address, size_t size, int protection, int flags, int file, off_t offset) {
  return reinterpret_cast<void*>(syscall(SYS_mmap, address, size, protection, flags, file, offset));
}

[[gnu::constructor]] void Start() {
  const char* const path = secure_getenv("SCARCE_MEMORY");
  if (path == nullptr) return;
  countdown = static_cast<std::atomic<int64_t>*>(
      Map(nullptr, sizeof(int64_t), PROT_READ | PROT_WRITE, MAP_SHARED, open(path, O_RDWR), 0));
}

bool Grant(size_t size) {
  int64_t left = countdown == nullptr ? -1 : countdown->load();
  while (left > 0 && !countdown->compare_exchange_weak(left, left - 1)) continue;
  if (left != 0) {
    freed = 0;
    return true;
  }
  if (freed.fetch_sub(static_cast<int64_t>(size)) >= static_cast<int64_t>(size)) return true;
  freed += static_cast<int64_t>(size);
  errno = ENOMEM;
  return false;
}

}  // namespace

extern "C" {

// A block costs what freeing it gives back.
void* malloc(size_t size) {
  void* const block = __libc_malloc(size);
  if (Grant(malloc_usable_size(block))) return block;
  __libc_free(block);
  return nullptr;
}

void* realloc(void* block, size_t size) {
  return Grant(size) ? __libc_realloc(block, size) : nullptr;
}

void* memalign(size_t alignment, size_t size) {
  return Grant(size) ? __libc_memalign(alignment, size) : nullptr;
}

void* aligned_alloc(size_t alignment, size_t size) { return memalign(alignment, size); }

void free(void* block) {
  freed += static_cast<int64_t>(malloc_usable_size(block));
  __libc_free(block);
}

void* mmap64(void* address, size_t size, int protection, int flags, int file, off_t offset) {
  if ((flags & MAP_HUGETLB) == 0 && Grant(size))
    return Map(address, size, protection, flags, file, offset);
  errno = ENOMEM;
  return MAP_FAILED;
}

int munmap(void* address, size_t size) {
  freed += static_cast<int64_t>(size);
  return static_cast<int>(syscall(SYS_munmap, address, size));
}
}
// NOLINTEND(bugprone-reserved-identifier,readability-identifier-naming,readability-inconsistent-declaration-parameter-name,cert-dcl37-c,cert-dcl51-cpp,performance-no-int-to-ptr)
