// Blocks in one fixed array, which readers address by a 32-bit offset.
//
// Only the writer allocates and retires. A retired block is reused after a grace period.
#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>
#include <cstring>
#include <deque>

#include "lib/base/pages.h"
#include "lib/base/reclaimer.h"

namespace roost {

// Sizes and offsets count Units.
template <typename Unit>
class Arena {
 public:
  // The first `reserved` units belong to the caller.
  Arena(Reclaimer& reclaimer, size_t capacity, uint32_t reserved)
      : units_(capacity), used_(reserved), live_(reserved), reclaimer_(reclaimer) {}

  // Empty, and large enough that HasRoom(room) holds after CopyFrom(other). Until Publish no reader
  // sees it, and blocks are reused at once.
  Arena(const Arena& other, size_t room)
      : units_(other.CapacityFor(room)),
        used_(other.used_),
        live_(0),
        published_(false),
        reclaimer_(other.reclaimer_) {}

  // These are only for the time before Publish.
  Task<> Touch(Pacer& pacer) const { return units_.Touch(pacer, used_); }
  void CopyFrom(const Arena& other) {
    if (units_.size() < other.used_) units_ = PageArray<Unit>(other.CapacityFor(0));
    std::memcpy(units_.data(), other.units_.data(), other.used_bytes());
    used_ = other.used_;
    live_ = other.live_;
    free_ = other.free_;
    for (const Block& block : other.retired_) FreeList(block.shape).push_back(block.offset);
  }
  Task<> Enlarge(size_t room, Pacer& pacer) {
    PageArray<Unit> larger(CapacityFor(room));
    co_await larger.Touch(pacer, used_);
    // It may have grown during a pause.
    if (larger.size() <= units_.size()) co_return;
    std::memcpy(larger.data(), units_.data(), used_bytes());
    units_ = std::move(larger);
  }
  void Publish() { published_ = true; }

  Unit* data() const { return units_.data(); }
  Unit& operator[](size_t offset) const { return units_[offset]; }

  bool HasRoom(size_t size) const { return used_ + AtWorst(size) <= units_.size(); }
  size_t used_bytes() const { return used_ * sizeof(Unit); }
  size_t live_bytes() const { return live_ * sizeof(Unit); }

  // Needs HasRoom(size), or for an `aligned` block a cache line more. That starts a line.
  uint32_t Allocate(uint32_t size, bool aligned = false) {
    for (; !retired_.empty() && reclaimer_.IsSafe(retired_.front().ticket); retired_.pop_front()) {
      FreeList(retired_.front().shape).push_back(retired_.front().offset);
    }
    size = Rounded(size);
    live_ += size;
    std::deque<uint32_t>& free = FreeList(ShapeOf(size, aligned));
    if (free.empty()) {
      if (aligned) used_ += -used_ % (kCacheLine / sizeof(Unit));
      return std::exchange(used_, used_ + size);
    }
    const uint32_t offset = free.back();
    free.pop_back();
    return offset;
  }

  // With the arguments that it was allocated with.
  void Retire(uint32_t offset, uint32_t size, bool aligned = false) {
    live_ -= Rounded(size);
    if (published_) {
      retired_.push_back({reclaimer_.Issue(), offset, ShapeOf(Rounded(size), aligned)});
    } else {
      FreeList(ShapeOf(Rounded(size), aligned)).push_back(offset);
    }
  }

 private:
  struct Block {
    Reclaimer::Ticket ticket;
    uint32_t offset;
    uint32_t shape;
  };

  // Eight sizes to each doubling: a freed block soon finds a use, and at most an eighth is wasted.
  static int StepBits(uint32_t size) { return std::max(0, 28 - std::countl_zero(size)); }
  static uint32_t Rounded(uint32_t size) {
    return (((size - 1) >> StepBits(size)) + 1) << StepBits(size);
  }

  static size_t AtWorst(size_t size) { return size + size / 8; }

  size_t CapacityFor(size_t room) const {
    const size_t units = size_t{used_} + used_ / 2 + AtWorst(room);
    return Pages::MappedSize(units * sizeof(Unit)) / sizeof(Unit);
  }

  static uint32_t ShapeOf(uint32_t rounded, bool aligned) {
    return 2 * (8 * StepBits(rounded) + (rounded >> StepBits(rounded))) + (aligned ? 1 : 0);
  }

  std::deque<uint32_t>& FreeList(uint32_t shape) {
    if (shape >= free_.size()) free_.resize(shape + 1);
    return free_[shape];
  }

  PageArray<Unit> units_;

  // The writer's own, on lines that readers do not load.
  alignas(kCacheLine) uint32_t used_;
  size_t live_;
  bool published_ = true;
  Reclaimer& reclaimer_;
  std::deque<Block> retired_;
  std::deque<std::deque<uint32_t>> free_;
};

}  // namespace roost
