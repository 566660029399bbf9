// Frees what the writer has unlinked, once no reader can still hold it.
//
// Only the writer calls anything here, except Published::Read. Nothing waits: a stalled reader
// delays reclamation and nothing else.
#pragma once

#include <atomic>
#include <cstdint>
#include <deque>
#include <functional>
#include <memory>
#include <optional>
#include <utility>
#include <vector>

namespace roost {

// Tells when every reader has passed a point at which it holds no reference.
class GracePeriods {
 public:
  virtual ~GracePeriods() = default;
  virtual uint64_t Start() = 0;
  virtual bool HasElapsed(uint64_t token) = 0;
};

class Reclaimer {
 public:
  // Stands for everything that was unlinked before it was issued.
  using Ticket = uint64_t;

  // Without `readers`, every Poll frees everything.
  explicit Reclaimer(GracePeriods* readers = nullptr) : readers_(readers) {}

  Ticket Issue() {
    issued_ = open_;
    return open_;
  }
  bool IsSafe(Ticket ticket) const { return ticket <= safe_; }
  bool idle() const { return IsSafe(issued_); }

  // Destroys `object` in a later Poll.
  void Retire(std::shared_ptr<const void> object) {
    retired_.emplace_back(Issue(), std::move(object));
  }

  void Poll();

  // Readers may reach what is published through a root, which `publish` makes anew. Republish calls
  // that, after each Published::Replace and any other change of what the root holds.
  void SetRoot(std::function<void()> publish) { publish_ = std::move(publish); }
  void Republish() {
    outdated_ = batched_;
    if (!batched_ && publish_) publish_();
  }

  // Readers of the root see all that `change` replaces at once.
  template <typename Change>
  void Batch(const Change& change) {
    batched_ = true;
    change();
    batched_ = false;
    if (outdated_) Republish();
  }

 private:
  std::function<void()> publish_;
  bool batched_ = false;
  bool outdated_ = false;  // The root still leads to what has been retired.
  GracePeriods* readers_;
  Ticket open_ = 1;  // No grace period has started for this ticket yet.
  Ticket issued_ = 0;
  Ticket safe_ = 0;
  std::optional<uint64_t> running_;  // The grace period of ticket open_ - 1.
  std::deque<std::pair<Ticket, std::shared_ptr<const void>>> retired_;
};

// An object that the writer replaces whole.
template <typename T>
class Published {
 public:
  Published(Reclaimer& reclaimer, std::unique_ptr<T> first)
      : reclaimer_(reclaimer), owned_(std::move(first)), shared_(owned_.get()) {}

  // For readers: valid until their next quiescent point.
  const T& Read() const { return *shared_.load(std::memory_order_acquire); }  // Pairs with Replace.

  T& operator*() const { return *owned_; }
  T* operator->() const { return owned_.get(); }

  // Gives a share in the old object, which otherwise lasts only until a grace period has passed.
  std::shared_ptr<const T> Replace(std::unique_ptr<T> next) {
    shared_.store(next.get(), std::memory_order_release);  // Pairs with Read.
    std::shared_ptr<const T> old = std::exchange(owned_, std::move(next));
    reclaimer_.Republish();
    reclaimer_.Retire(old);
    return old;
  }

 private:
  Reclaimer& reclaimer_;
  std::unique_ptr<T> owned_;
  std::atomic<const T*> shared_;
};

// Hands out the numbers of [first, end), and reuses one only when no reader can hold it.
class IdPool {
 public:
  IdPool(Reclaimer& reclaimer, uint32_t first, uint32_t end)
      : reclaimer_(reclaimer), fresh_(first), end_(end) {}

  std::optional<uint32_t> Take();
  void Release(uint32_t id) { released_.emplace_back(reclaimer_.Issue(), id); }

 private:
  Reclaimer& reclaimer_;
  uint32_t fresh_;
  uint32_t end_;
  std::deque<std::pair<Reclaimer::Ticket, uint32_t>> released_;
};

}  // namespace roost
