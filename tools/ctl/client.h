// Speaks to the daemon. kUnavailable means that it cannot be reached, and kAborted that it refused.
#pragma once

#include <functional>
#include <memory>
#include <string>
#include <string_view>

#include "lib/formats/json.h"

namespace roost::ctl {

// A path with its query.
class Url {
 public:
  Url(const char* path) : text_(path) {}  // NOLINT(google-explicit-constructor)

  // An empty value, or false, is left out.
  Url& With(std::string_view name, std::string_view value);
  Url& WithFlag(std::string_view name, bool value) { return With(name, value ? "true" : ""); }

  const std::string& text() const { return text_; }

 private:
  std::string text_;
};

class Client {
 public:
  // Appends some more of a request's body, and gives false when there is no more. An error cuts the
  // request off, so that the daemon changes nothing.
  using Source = std::function<StatusOr<bool>(std::string&)>;

  // Takes a piece of an answer. kCancelled ends the request without an error.
  using Sink = std::function<Status(std::string_view)>;

  explicit Client(std::string socket);

  Status Stream(const char* method, const Url& url, const Source& source, const Sink& sink);

  // For an answer that is one JSON value.
  StatusOr<Json> Upload(const char* method, const Url& url, const Source& source);
  StatusOr<Json> Call(const char* method, const Url& url, const Json& body = nullptr);

  // For an answer that is a record to a line.
  Status Lines(const char* method, const Url& url, std::string body, const Sink& take_line);
  Status Lines(const char* method, const Url& url, const Source& source, const Sink& take_line);

 private:
  std::string socket_;
  std::unique_ptr<void, void (*)(void*)> curl_;
};

// From now on SIGINT and SIGTERM end a request or a loop, and not the program.
void CatchInterrupts();
bool Interrupted();

}  // namespace roost::ctl
