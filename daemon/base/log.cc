#include "daemon/base/log.h"

#include <spdlog/logger.h>
#include <spdlog/sinks/stdout_color_sinks.h>

#include <array>
#include <cstdlib>

namespace roost {
namespace {

spdlog::logger& Logger() {
  static spdlog::logger logger = [] {
    spdlog::logger made("roostd", std::make_shared<spdlog::sinks::stderr_color_sink_mt>());
    // The journal stamps lines itself.
    const bool to_journal = secure_getenv("JOURNAL_STREAM") != nullptr;
    made.set_pattern(to_journal ? "%l: %v" : "%Y-%m-%d %T.%e %^%l%$: %v");
    return made;
  }();
  return logger;
}

spdlog::level::level_enum Native(LogLevel level) {
  constexpr std::array kLevels = {spdlog::level::debug, spdlog::level::info, spdlog::level::warn,
                                  spdlog::level::err};
  return kLevels[static_cast<size_t>(level)];
}

}  // namespace

void SetLogLevel(LogLevel level) { Logger().set_level(Native(level)); }

void WriteLog(LogLevel level, std::string_view message) { Logger().log(Native(level), message); }

}  // namespace roost
