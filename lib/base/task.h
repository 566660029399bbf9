// Coroutines, by which one thread does long work in slices and serves others in between.
#pragma once

#include <coroutine>
#include <cstdint>
#include <cstdlib>
#include <exception>
#include <optional>
#include <utility>

namespace roost {

namespace task_internal {

template <typename T>
struct Result {
  void return_value(T result) { value.emplace(std::move(result)); }
  T Take() { return *std::move(value); }

  std::optional<T> value;
};

template <>
struct Result<void> {
  void return_void() {}
  void Take() {}
};

}  // namespace task_internal

// Runs when it is awaited or started. Destroying it abandons it, and all that it awaits.
template <typename T = void>
class [[nodiscard]] Task {
 public:
  struct promise_type : task_internal::Result<T> {
    struct ResumeWaiter : std::suspend_always {
      std::coroutine_handle<> await_suspend(std::coroutine_handle<promise_type> self) noexcept {
        return self.promise().waiter;
      }
    };

    Task get_return_object() {
      return Task(std::coroutine_handle<promise_type>::from_promise(*this));
    }
    std::suspend_always initial_suspend() { return {}; }
    ResumeWaiter final_suspend() noexcept { return {}; }
    void unhandled_exception() { exception = std::current_exception(); }

    std::coroutine_handle<> waiter = std::noop_coroutine();
    std::exception_ptr exception;
  };

  Task(Task&& other) noexcept : handle_(std::exchange(other.handle_, nullptr)) {}
  ~Task() {
    if (handle_) handle_.destroy();
  }

  // Runs up to the first real wait, and tells whether that was the end. A task that never waits
  // thus returns like a call, and a loop of them needs no stack.
  bool await_ready() {
    handle_.resume();
    return handle_.done();
  }
  void await_suspend(std::coroutine_handle<> waiter) { handle_.promise().waiter = waiter; }
  T await_resume() {
    if (handle_.promise().exception) std::rethrow_exception(handle_.promise().exception);
    return handle_.promise().Take();
  }

  // For a task that never waits.
  T RunNow() && {
    if (!await_ready()) std::abort();
    return await_resume();
  }

 private:
  explicit Task(std::coroutine_handle<promise_type> handle) : handle_(handle) {}

  std::coroutine_handle<promise_type> handle_;
};

// Decides when long work pauses. This base class never pauses it.
class Pacer {
 public:
  virtual ~Pacer() = default;

  // A cost at which the clock is read at once.
  static constexpr uint32_t kMany = 256;

  // `co_await pacer.Step(cost)` pauses if the slice is used up. A cost of 1 is a table operation.
  auto Step(uint32_t cost = 1) {
    struct Pause : std::suspend_always {
      bool await_ready() const { return !due; }
      void await_suspend(std::coroutine_handle<> task) const { pacer->ResumeLater(task); }

      Pacer* pacer;
      bool due;
    };
    spent_ += cost;
    if (spent_ < kMany) return Pause{{}, this, false};
    spent_ = 0;
    return Pause{{}, this, SliceIsOver()};
  }

 private:
  virtual bool SliceIsOver() { return false; }
  virtual void ResumeLater(std::coroutine_handle<> /*task*/) {}

  uint32_t spent_ = 0;
};

}  // namespace roost
