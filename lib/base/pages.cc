#include "lib/base/pages.h"

#include <sys/mman.h>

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
  constexpr int kTwoMegabytes = 21 << MAP_HUGE_SHIFT;
  if (bytes_ >= kHugePage) data_ = Map(bytes_, MAP_HUGETLB | kTwoMegabytes);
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
