// Memory for lookup tables, on the largest pages to be had.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>

#include "lib/base/task.h"

namespace roost {

inline constexpr size_t kCacheLine = 64;
inline constexpr size_t kHugePage = size_t{2} << 20;

// Not the builtin: GCC deletes calls of a function that does nothing else.
inline void Prefetch(const void* line) {
  asm volatile("prefetcht0 %0" : : "m"(*static_cast<const char*>(line)));
}

// Zeroed, page-aligned memory. From half a huge page up it takes reserved huge pages if enough are
// free, and otherwise asks for transparent ones. Throws std::bad_alloc.
class Pages {
 public:
  Pages() = default;
  explicit Pages(size_t bytes);
  Pages(Pages&& other) noexcept { *this = std::move(other); }
  Pages& operator=(Pages&& other) noexcept {
    std::swap(data_, other.data_);
    std::swap(bytes_, other.bytes_);
    std::swap(source_, other.source_);
    return *this;
  }
  ~Pages();

  void* data() const { return data_; }

  // What a request for `bytes` maps.
  static size_t MappedSize(size_t bytes);

 private:
  enum Source : uint8_t { kReserved, kMapped, kHeap };

  void* data_ = nullptr;
  size_t bytes_ = 0;
  Source source_ = kReserved;
};

// A fixed array on Pages, of a type for which zero bytes are a value.
template <typename T>
class PageArray {
  static_assert(std::is_trivially_destructible_v<T>);

 public:
  PageArray() = default;
  explicit PageArray(size_t size) : pages_(size * sizeof(T)), size_(size) {}
  explicit PageArray(const PageArray& other) { *this = other; }
  PageArray(PageArray&&) noexcept = default;
  PageArray& operator=(PageArray&&) noexcept = default;

  // Keeps its memory if the size is the same.
  PageArray& operator=(const PageArray& other) {
    if (size_ != other.size_) *this = PageArray(other.size_);
    if (size_ != 0 && this != &other) std::memcpy(pages_.data(), other.pages_.data(), bytes());
    return *this;
  }

  // Has the kernel supply the pages of the elements from `begin` up to `count`. In a virtual
  // machine that takes milliseconds for each huge page, so work that touches many at once calls
  // this first.
  Task<> Touch(Pacer& pacer, size_t count = SIZE_MAX, size_t begin = 0) const {
    constexpr size_t kPage = 4096;
    auto* const first = static_cast<char*>(pages_.data());
    for (size_t at = begin * sizeof(T); at < std::min(count, size_) * sizeof(T); at += kPage) {
      __atomic_fetch_or(first + at, 0, __ATOMIC_RELAXED);  // A write that changes nothing.
      co_await pacer.Step(4);
    }
  }

  T* data() const { return static_cast<T*>(pages_.data()); }
  T& operator[](size_t index) const { return data()[index]; }
  size_t size() const { return size_; }
  size_t bytes() const { return size_ * sizeof(T); }

 private:
  Pages pages_;
  size_t size_ = 0;
};

}  // namespace roost
