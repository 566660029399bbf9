// The control thread's event loop. Everything but the workers runs on it, as coroutines.
#pragma once

#include <chrono>
#include <coroutine>
#include <deque>
#include <functional>
#include <memory>

#include "lib/base/task.h"

namespace roost {

using Clock = std::chrono::steady_clock;

// As a Pacer, it pauses long work after a millisecond.
class Loop : public Pacer {
 public:
  Loop();
  ~Loop() override;

  // The loop owns the task until it ends.
  void Spawn(Task<> task);

  // Returns after Stop, and then abandons the tasks that have not ended.
  void Run();
  void Stop();

  // Lets everything else that is ready run first.
  Task<> Yield();
  Task<> Sleep(Clock::duration duration);

  // These give false if the time ran out. Only one task may wait on a descriptor.
  Task<bool> Readable(int descriptor, Clock::duration patience = kForever);
  Task<bool> Writable(int descriptor, Clock::duration patience);

  // Runs `work` on another thread, for work that waits on the disk or a name server. It must touch
  // no table. What it throws is thrown here.
  Task<> WaitForDisk(std::function<void()> work);

  // For work that the network waits for, which pauses only after ten milliseconds.
  Pacer& urgent();

  // For work that can be refused. A step throws std::bad_alloc when memory is short.
  Pacer& refusable();

  void ResumeLater(std::coroutine_handle<> task) override;

 private:
  static constexpr Clock::duration kForever = std::chrono::hours(24 * 365);

  struct State;

  bool SliceIsOver() override;
  Task<bool> Wait(int descriptor, bool to_write, Clock::duration patience);

  std::unique_ptr<State> state_;
};

// Keeps tasks apart across their pauses, first come first served.
class Mutex {
 public:
  struct Unlock {
    void operator()(Mutex* mutex) const;
  };
  using Guard = std::unique_ptr<Mutex, Unlock>;

  explicit Mutex(Loop& loop) : loop_(loop) {}

  Task<Guard> Lock();
  bool locked() const { return locked_; }

 private:
  Loop& loop_;
  bool locked_ = false;
  std::deque<std::coroutine_handle<>> waiters_;
};

}  // namespace roost
