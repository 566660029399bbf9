#include "tools/bench/peer_heap.h"

#include <rte_errno.h>
#include <rte_malloc.h>

#include <fstream>
#include <sstream>

#include "lib/base/pages.h"

namespace roost::bench {
namespace {

constexpr const char* kHeap = "peers";
constexpr size_t kHeapBytes = size_t{3} << 30;

// As the kernel reports it, once the memory has been touched.
size_t PageSizeOf(const Pages& pages) {
  *static_cast<volatile char*>(pages.data()) = 0;
  const auto address = reinterpret_cast<uintptr_t>(pages.data());
  std::ifstream maps("/proc/self/smaps");
  bool inside = false;
  for (std::string line; std::getline(maps, line);) {
    uintptr_t begin = 0;
    uintptr_t end = 0;
    char dash = 0;
    if (std::istringstream(line) >> std::hex >> begin >> dash >> end && dash == '-')
      inside = begin <= address && address < end;
    std::string key;
    size_t kilobytes = 0;
    std::istringstream(line) >> key >> kilobytes;
    if (inside && (key == "KernelPageSize:" || key == "AnonHugePages:") &&
        kilobytes * 1024 >= kHugePage)
      return kHugePage;
  }
  return 4096;
}

}  // namespace

StatusOr<size_t> OpenPeerHeap() {
  static const Pages kMemory(kHeapBytes);
  const size_t page_size = PageSizeOf(kMemory);
  if (page_size != PageSizeOf(Pages(kHugePage))) {
    return Failed(
        "the two sides would get different page sizes; allow transparent huge pages, or reserve 6 "
        "GB or none");
  }
  if (rte_malloc_heap_create(kHeap) != 0 ||
      rte_malloc_heap_memory_add(kHeap, kMemory.data(), kHeapBytes, nullptr, 0, kHugePage) != 0) {
    return Failed("cannot give DPDK a heap: {}", rte_strerror(rte_errno));
  }
  return page_size;
}

int PeerSocket() { return rte_malloc_heap_get_socket(kHeap); }

size_t PeerBytesInUse() {
  rte_malloc_socket_stats stats{};
  rte_malloc_get_socket_stats(PeerSocket(), &stats);
  return stats.heap_allocsz_bytes;
}

}  // namespace roost::bench
