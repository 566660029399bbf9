#include "daemon/base/log.h"

#include <spdlog/logger.h>
#include <spdlog/sinks/stdout_color_sinks.h>

#include <array>
#include <condition_variable>
#include <cstdlib>
#include <deque>
#include <mutex>
#include <thread>

namespace roost {
namespace {

// It is never destroyed, since a thread may be stuck in it at the exit.
spdlog::logger& Logger() {
  static spdlog::logger& logger = *new spdlog::logger([] {
    spdlog::logger made("roostd", std::make_shared<spdlog::sinks::stderr_color_sink_mt>());
    // The journal stamps lines itself.
    const bool to_journal = secure_getenv("JOURNAL_STREAM") != nullptr;
    made.set_pattern(to_journal ? "%l: %v" : "%Y-%m-%d %T.%e %^%l%$: %v");
    return made;
  }());
  return logger;
}

spdlog::level::level_enum Native(LogLevel level) {
  constexpr std::array kLevels = {spdlog::level::debug, spdlog::level::info, spdlog::level::warn,
                                  spdlog::level::err};
  return kLevels[static_cast<size_t>(level)];
}

class LineQueue {
 public:
  static LineQueue& Get() {
    static LineQueue& queue = *new LineQueue;
    return queue;
  }

  void Open() {
    const std::scoped_lock lock(mutex_);
    std::thread([this] { WriteLines(); }).detach();
    open_ = true;
  }

  // Writes in turn from here on, unless the thread is stuck.
  void Close() {
    std::unique_lock lock(mutex_);
    open_ = !changed_.wait_for(lock, std::chrono::seconds(1), [&] { return lines_.empty(); });
  }

  // False if it is not open.
  bool Add(LogLevel level, std::string_view text) {
    constexpr size_t kMostLines = 4096;
    std::unique_lock lock(mutex_);
    if (!open_) return false;
    if (lines_.size() == kMostLines) {
      ++lost_;
      return true;
    }
    lines_.push_back({spdlog::log_clock::now(), level, std::string(text)});
    changed_.notify_all();
    if (lines_.size() == 1)
      changed_.wait_for(lock, std::chrono::milliseconds(5), [&] { return lines_.empty(); });
    return true;
  }

 private:
  struct Line {
    spdlog::log_clock::time_point time;
    LogLevel level;
    std::string text;
  };

  [[noreturn]] void WriteLines() {
    std::unique_lock lock(mutex_);
    while (true) {
      changed_.wait(lock, [&] { return !lines_.empty(); });
      const Line& line = lines_.front();
      const size_t lost = lines_.size() == 1 ? std::exchange(lost_, 0) : 0;
      lock.unlock();
      Logger().log(line.time, {}, Native(line.level), line.text);
      if (lost != 0) Logger().warn("{} lines were lost, since the log could not be written", lost);
      lock.lock();
      lines_.pop_front();
      changed_.notify_all();
    }
  }

  std::mutex mutex_;
  std::condition_variable changed_;
  std::deque<Line> lines_;
  size_t lost_ = 0;
  bool open_ = false;
};

}  // namespace

BackgroundLog::BackgroundLog() { LineQueue::Get().Open(); }
BackgroundLog::~BackgroundLog() { LineQueue::Get().Close(); }

void SetLogLevel(LogLevel level) { Logger().set_level(Native(level)); }

void WriteLog(LogLevel level, std::string_view message) {
  if (Logger().should_log(Native(level)) && !LineQueue::Get().Add(level, message))
    Logger().log(Native(level), message);
}

}  // namespace roost
