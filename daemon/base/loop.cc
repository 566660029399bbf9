#include "daemon/base/loop.h"

#include <list>
#include <optional>
#include <thread>
#include <utility>

// Asio 1.74 uses <utility> without including it.
#include <boost/asio/executor_work_guard.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/posix/stream_descriptor.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/steady_timer.hpp>

#include "lib/base/memory.h"

namespace roost {
namespace {

namespace asio = boost::asio;

constexpr std::chrono::milliseconds kSlice{1};

// Suspends, and gives the task's handle to `start`.
template <typename Start>
struct Suspend : std::suspend_always {
  explicit Suspend(Start function) : start(std::move(function)) {}
  void await_suspend(std::coroutine_handle<> task) { start(task); }

  Start start;
};

// Watches a descriptor without owning it.
struct Watch : asio::posix::stream_descriptor {
  using asio::posix::stream_descriptor::basic_stream_descriptor;
  ~Watch() { release(); }
};

}  // namespace

struct Loop::State {
  using Tasks = std::list<std::optional<Task<>>>;

  class Pace : public Pacer {
   public:
    Pace(Loop& loop, Clock::duration slice, bool refusable)
        : loop_(loop), slice_(slice), refusable_(refusable) {}

   private:
    bool SliceIsOver() override {
      if (refusable_ && memory::IsShort()) throw std::bad_alloc();
      return Clock::now() - loop_.state_->slice_start > slice_;
    }
    void ResumeLater(std::coroutine_handle<> task) override { loop_.ResumeLater(task); }

    Loop& loop_;
    Clock::duration slice_;
    bool refusable_;
  };

  explicit State(Loop& loop) : urgent(loop, 10 * kSlice, false), refusable(loop, kSlice, true) {}

  // An exception that a task lets out ends the loop, and with it the daemon.
  Task<> Own(Task<> task, Tasks::iterator place) {
    try {
      co_await task;
    } catch (...) {
      asio::post(io, [error = std::current_exception()] { std::rethrow_exception(error); });
    }
    asio::post(io, [this, place] { tasks.erase(place); });
  }

  asio::io_context io{1};
  Tasks tasks;
  Clock::time_point slice_start;
  Pace urgent;
  Pace refusable;
};

Loop::Loop() : state_(std::make_unique<State>(*this)) {}
Loop::~Loop() = default;

void Loop::Spawn(Task<> task) {
  const auto place = state_->tasks.emplace(state_->tasks.begin());
  Task<>& owned = place->emplace(state_->Own(std::move(task), place));
  asio::post(state_->io, [&owned] { owned.await_ready(); });
}

void Loop::Run() {
  // The newest tasks go first, since they may use what older ones own.
  const auto abandon = [](State* state) { state->tasks.clear(); };
  const std::unique_ptr<State, decltype(abandon)> at_exit(state_.get());
  // Or it would end while its only task waits for another thread.
  const auto until_stopped = asio::make_work_guard(state_->io);
  state_->io.run();
}

void Loop::Stop() { state_->io.stop(); }

Pacer& Loop::urgent() { return state_->urgent; }
Pacer& Loop::refusable() { return state_->refusable; }

bool Loop::SliceIsOver() { return Clock::now() - state_->slice_start > kSlice; }

void Loop::ResumeLater(std::coroutine_handle<> task) {
  asio::post(state_->io, [this, task] {
    state_->slice_start = Clock::now();
    task.resume();
  });
}

Task<> Loop::Yield() {
  co_await Suspend([this](std::coroutine_handle<> task) { ResumeLater(task); });
}

Task<> Loop::Sleep(Clock::duration duration) {
  asio::steady_timer timer(state_->io, duration);
  co_await Suspend([&timer](std::coroutine_handle<> task) {
    timer.async_wait([task](const boost::system::error_code& /*error*/) { task.resume(); });
  });
}

Task<bool> Loop::Wait(int descriptor, bool to_write, Clock::duration patience) {
  Watch watch(state_->io, descriptor);
  asio::steady_timer timer(state_->io, patience);
  // Both handlers run in the end, and only the first may resume the task.
  const auto ready = std::make_shared<std::optional<bool>>();
  const auto start = [&](std::coroutine_handle<> task) {
    const auto finish = [ready, task](bool outcome) {
      return [ready, task, outcome](const boost::system::error_code& /*error*/) {
        if (ready->has_value()) return;
        *ready = outcome;
        task.resume();
      };
    };
    watch.async_wait(to_write ? Watch::wait_write : Watch::wait_read, finish(true));
    timer.async_wait(finish(false));
  };
  co_await Suspend(start);
  co_return *ready == true;
}

Task<bool> Loop::Readable(int descriptor, Clock::duration patience) {
  return Wait(descriptor, false, patience);
}

Task<bool> Loop::Writable(int descriptor, Clock::duration patience) {
  return Wait(descriptor, true, patience);
}

Task<> Loop::WaitForDisk(std::function<void()> work) {
  std::exception_ptr thrown;
  std::jthread thread;
  const auto start = [&](std::coroutine_handle<> task) {
    const auto run = [&, task] {
      try {
        work();
      } catch (...) {
        thrown = std::current_exception();
      }
      ResumeLater(task);
    };
    // A thread needs memory for its stack.
    const auto attempt = [&]() -> void* {
      try {
        return &(thread = std::jthread(run));
      } catch (const std::system_error&) {
        return nullptr;
      }
    };
    if (memory::Take(0, attempt) == nullptr) throw std::bad_alloc();
  };
  co_await Suspend(start);
  if (thrown) std::rethrow_exception(thrown);
}

Task<Mutex::Guard> Mutex::Lock() {
  if (std::exchange(locked_, true)) {
    co_await Suspend([this](std::coroutine_handle<> task) { waiters_.push_back(task); });
  }
  co_return Guard(this);
}

void Mutex::Unlock::operator()(Mutex* mutex) const {
  mutex->locked_ = !mutex->waiters_.empty();
  if (!mutex->locked_) return;
  mutex->loop_.ResumeLater(mutex->waiters_.front());
  mutex->waiters_.pop_front();
}

}  // namespace roost
