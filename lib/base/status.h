// Errors. A message says what was wrong, where, and what to do about it.
#pragma once

#include <absl/status/status.h>
#include <absl/status/statusor.h>
#include <fmt/format.h>

#include <string>
#include <string_view>
#include <utility>

namespace roost {

using absl::OkStatus;
using absl::Status;
using absl::StatusCode;
using absl::StatusOr;

template <typename T>
concept Printable = requires(const T& value) { std::string(ToString(value)); };

template <typename... Args>
Status Error(StatusCode code, fmt::format_string<Args...> format, Args&&... args) {
  return Status(code, fmt::format(format, std::forward<Args>(args)...));
}

// The input is wrong.
template <typename... Args>
Status Invalid(fmt::format_string<Args...> format, Args&&... args) {
  return Error(StatusCode::kInvalidArgument, format, std::forward<Args>(args)...);
}

// A word is missing, or out of place. On a command line that is wrong usage.
template <typename... Args>
Status Ungrammatical(fmt::format_string<Args...> format, Args&&... args) {
  return Error(StatusCode::kOutOfRange, format, std::forward<Args>(args)...);
}

// The input is past a limit.
template <typename... Args>
Status Exhausted(fmt::format_string<Args...> format, Args&&... args) {
  return Error(StatusCode::kResourceExhausted, format, std::forward<Args>(args)...);
}

template <typename... Args>
Status NotFound(fmt::format_string<Args...> format, Args&&... args) {
  return Error(StatusCode::kNotFound, format, std::forward<Args>(args)...);
}

// The input is fine, and the machine did not do its part.
template <typename... Args>
Status Failed(fmt::format_string<Args...> format, Args&&... args) {
  return Error(StatusCode::kInternal, format, std::forward<Args>(args)...);
}

inline std::string Message(const Status& status) { return std::string(status.message()); }

// Puts "PLACE: " before an error's message.
inline Status At(std::string_view place, const Status& status) {
  return status.ok() ? status : Error(status.code(), "{}: {}", place, Message(status));
}

}  // namespace roost

template <roost::Printable T>
struct fmt::formatter<T> : fmt::formatter<std::string_view> {
  template <typename Context>
  auto format(const T& value, Context& context) const {
    return fmt::formatter<std::string_view>::format(ToString(value), context);
  }
};

// NOLINTBEGIN(bugprone-macro-parentheses): the arguments are keywords and declarations.
#define ROOST_JOIN_AGAIN(a, b) a##b
#define ROOST_JOIN(a, b) ROOST_JOIN_AGAIN(a, b)
#define ROOST_LEAVE_IF_ERROR(leave, status, expression) \
  do {                                                  \
    ::absl::Status status = (expression);               \
    if (!status.ok()) leave status;                     \
  } while (false)
#define ROOST_ASSIGN_OR_LEAVE(leave, result, target, ...) \
  auto result = (__VA_ARGS__);                            \
  if (!result.ok()) leave result.status();                \
  target = *std::move(result)
// NOLINTEND(bugprone-macro-parentheses)

#define RETURN_IF_ERROR(...) \
  ROOST_LEAVE_IF_ERROR(return, ROOST_JOIN(roost_status, __COUNTER__), (__VA_ARGS__))
#define CO_RETURN_IF_ERROR(...) \
  ROOST_LEAVE_IF_ERROR(co_return, ROOST_JOIN(roost_status, __COUNTER__), (__VA_ARGS__))
#define ASSIGN_OR_RETURN(target, ...) \
  ROOST_ASSIGN_OR_LEAVE(return, ROOST_JOIN(roost_result, __COUNTER__), target, __VA_ARGS__)
#define CO_ASSIGN_OR_RETURN(target, ...) \
  ROOST_ASSIGN_OR_LEAVE(co_return, ROOST_JOIN(roost_result, __COUNTER__), target, __VA_ARGS__)
