#include "lib/base/pages.h"

#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include <algorithm>
#include <fstream>
#include <limits>
#include <new>
#include <string>

namespace roost {
namespace {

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

// Counts anonymous memory only, since the kernel drops cached files to make room.
uint64_t RoomInControlGroup() {
  std::string line;
  std::getline(std::ifstream("/proc/self/cgroup"), line);
  const std::string folder = "/sys/fs/cgroup" + line.substr(line.rfind(':') + 1);
  uint64_t limit = 0;
  uint64_t anonymous = 0;
  if (!(std::ifstream(folder + "/memory.max") >> limit))
    return std::numeric_limits<uint64_t>::max();
  std::ifstream(folder + "/memory.stat") >> line >> anonymous;
  return limit - std::min(limit, anonymous);
}

}  // namespace

size_t Pages::MappedSize(size_t bytes) {
  const size_t page = bytes >= kHugePage / 2 ? kHugePage : 4096;
  return (bytes + page - 1) / page * page;
}

Pages::Pages(size_t bytes) : bytes_(MappedSize(bytes)) {
  if (bytes_ == 0) return;
  if (bytes_ < kHugePage) {
    data_ = Map(bytes_, 0);
  } else {
    constexpr int kTwoMegabytes = 21 << MAP_HUGE_SHIFT;
    data_ = Map(bytes_, MAP_HUGETLB | kTwoMegabytes);
    if (data_ == nullptr) data_ = MapTransparent(bytes_);
  }
  if (data_ == nullptr) throw std::bad_alloc();
}

Pages::~Pages() {
  if (data_ != nullptr) munmap(data_, bytes_);
}

uint64_t ResidentMemory() {
  uint64_t bytes = 0;
  std::ifstream status("/proc/self/status");
  for (std::string word; status >> word;) {
    if (uint64_t kilobytes = 0;
        (word == "VmRSS:" || word == "HugetlbPages:") && status >> kilobytes)
      bytes += kilobytes * 1024;
  }
  return bytes;
}

uint64_t AvailableMemory() {
  uint64_t available = 0;
  std::ifstream meminfo("/proc/meminfo");
  std::string key;
  for (uint64_t value = 0; meminfo >> key >> value; meminfo.ignore(64, '\n')) {
    if (key == "MemAvailable:") available += value * 1024;
    if (key == "HugePages_Free:") available += value * kHugePage;
  }
  if (available == 0) available = std::numeric_limits<uint64_t>::max();

  available = std::min(available, RoomInControlGroup());

  rlimit limit{};
  uint64_t mapped_pages = 0;
  if (getrlimit(RLIMIT_AS, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY &&
      std::ifstream("/proc/self/statm") >> mapped_pages) {
    const uint64_t mapped = std::min<uint64_t>(mapped_pages * getpagesize(), limit.rlim_cur);
    available = std::min(available, limit.rlim_cur - mapped);
  }
  return available;
}

}  // namespace roost
