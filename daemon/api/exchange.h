// HTTP/1.1 requests and their answers on one connection. Bodies stream in both directions, so a
// slow or vanished client holds nothing but its own connection.
#pragma once

#include <absl/functional/function_ref.h>

#include <initializer_list>
#include <map>
#include <memory>
#include <string>
#include <string_view>

#include "daemon/base/loop.h"
#include "lib/base/file_descriptor.h"
#include "lib/base/status.h"

namespace roost {

inline constexpr std::string_view kJsonType = "application/json";
inline constexpr std::string_view kLinesType = "application/x-ndjson";
inline constexpr std::string_view kBytesType = "application/octet-stream";

struct RequestTarget {
  static StatusOr<RequestTarget> Parse(std::string_view target);

  Status AllowOnly(std::initializer_list<std::string_view> names) const;
  std::string Get(const std::string& name) const;
  StatusOr<bool> Flag(const std::string& name) const;

  std::string path;
  std::map<std::string, std::string> parameters;
};

class Exchange {
 public:
  // Of a request that is one JSON value, and of each line of one that streams.
  static constexpr size_t kLongestRecord = size_t{64} << 10;

  Exchange(Loop& loop, FileDescriptor socket);
  ~Exchange();

  // Reads the next request up to its body. Gives false if the client has left.
  Task<StatusOr<bool>> ReadHead();

  const std::string& method() const { return method_; }
  const RequestTarget& target() const { return target_; }

  // Finds out who is at the other end, once for a connection. Then a change can be logged.
  Task<> Identify();
  const std::string& requester() const { return requester_; }

  Task<StatusOr<std::string>> ReadBody(size_t most);

  // Calls take(line, number) for each line that is not blank, and stops at its first error.
  Task<Status> ReadLines(absl::FunctionRef<Status(std::string_view, uint32_t)> take,
                         size_t longest = kLongestRecord);

  // An answer is one Respond, or Begin and then Writes. They give false once the client has left.
  Task<bool> Respond(int code, std::string_view type, std::string body);
  Task<bool> Begin(std::string_view type);
  Task<bool> Write(std::string_view data);

  // Waits that long, and tells whether the client has left.
  Task<bool> WaitForHangUp(Clock::duration patience);

  // Ends the answer, with an error if `outcome` is one. Gives whether another request may follow.
  Task<bool> Finish(Status outcome);

 private:
  struct Parser;

  Task<Status> Fill(Clock::duration patience);
  Task<StatusOr<bool>> ReadMoreBody(std::string& body);
  Task<bool> Send(std::string_view data);
  std::string Head(int code, std::string_view type) const;

  Loop& loop_;
  FileDescriptor socket_;
  std::unique_ptr<Parser> parser_;
  std::string input_;
  std::string method_;
  std::string requester_;
  RequestTarget target_;
  bool wants_continue_ = false;
  bool answered_ = false;
  bool streaming_ = false;
  bool broken_ = false;
};

}  // namespace roost
