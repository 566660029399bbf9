#include "lib/base/pages.h"

#include <fmt/format.h>
#include <linux/mempolicy.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <bit>
#include <cstdlib>
#include <new>

#include "lib/base/memory.h"

namespace roost {
namespace {

constexpr size_t kPage = 4096;

char* Map(size_t bytes, int flags) {
  void* data =
      mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | flags, -1, 0);
  return data == MAP_FAILED ? nullptr : static_cast<char*>(data);
}

// Whether this thread may take memory from only some of the NUMA nodes.
bool IsHeldToNodes() {
  constexpr size_t kNodes = 64;
  int policy = MPOL_DEFAULT;
  uint64_t allowed = 0;
  if (syscall(SYS_get_mempolicy, &policy, nullptr, 0, nullptr, 0) != 0 ||
      syscall(SYS_get_mempolicy, nullptr, &allowed, kNodes + 1, nullptr, MPOL_F_MEMS_ALLOWED) !=
          0) {
    return false;
  }
  if ((policy & ~MPOL_MODE_FLAGS) == MPOL_BIND) return true;
  std::array<char, 64> other{};
  fmt::format_to_n(other.begin(), other.size() - 1, "/sys/devices/system/node/node{}",
                   std::countr_one(allowed));
  return access(other.data(), F_OK) == 0;
}

// Linux promises reserved pages without regard to nodes, and sends SIGBUS for one that it then
// cannot supply. So a thread that is held to some nodes takes them at once.
char* MapReserved(size_t bytes) {
  constexpr int kTwoMegabytes = 21 << MAP_HUGE_SHIFT;
  char* const mapped = Map(bytes, MAP_HUGETLB | kTwoMegabytes);
  if (mapped == nullptr || !IsHeldToNodes() || madvise(mapped, bytes, MADV_POPULATE_WRITE) == 0)
    return mapped;
  munmap(mapped, bytes);
  return nullptr;
}

// The kernel backs only aligned ranges with transparent huge pages.
char* MapTransparent(size_t bytes) {
  char* const mapped = Map(bytes + kHugePage, 0);
  if (mapped == nullptr) return nullptr;
  const size_t lead = -reinterpret_cast<uintptr_t>(mapped) % kHugePage;
  if (lead != 0) munmap(mapped, lead);
  munmap(mapped + lead + bytes, kHugePage - lead);
  madvise(mapped + lead, bytes, MADV_HUGEPAGE);
  return mapped + lead;
}

}  // namespace

size_t Pages::MappedSize(size_t bytes) {
  const size_t page = bytes >= kHugePage / 2 ? kHugePage : kPage;
  return (bytes + page - 1) / page * page;
}

Pages::Pages(size_t bytes) : bytes_(MappedSize(bytes)) {
  if (bytes_ == 0) return;
  if (bytes_ >= kHugePage) data_ = MapReserved(bytes_);
  if (data_ != nullptr) return;
  data_ = memory::Take(bytes_, [this]() -> void* {
    source_ = kMapped;
    if (char* const mapped = bytes_ < kHugePage ? Map(bytes_, 0) : MapTransparent(bytes_))
      return mapped;
    // The heap may hold the address space that is left.
    source_ = kHeap;
    void* const block = std::aligned_alloc(kPage, bytes_);
    return block == nullptr ? nullptr : std::memset(block, 0, bytes_);
  });
  if (data_ == nullptr) throw std::bad_alloc();
  memory::Count(static_cast<int64_t>(bytes_));
}

Pages::~Pages() {
  if (data_ == nullptr) return;
  if (source_ != kReserved) memory::Count(-static_cast<int64_t>(bytes_));
  if (source_ == kHeap) {
    std::free(data_);
  } else {
    munmap(data_, bytes_);
  }
}

}  // namespace roost
