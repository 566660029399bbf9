#include "daemon/api/exchange.h"

#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <charconv>
#include <utility>

// Asio 1.74 uses <utility> without including it.
#include <boost/beast/http/buffer_body.hpp>
#include <boost/beast/http/parser.hpp>

#include "daemon/base/requester.h"
#include "lib/base/memory.h"
#include "lib/base/text.h"

namespace roost {
namespace {

namespace http = boost::beast::http;

constexpr size_t kChunk = size_t{64} << 10;
constexpr std::chrono::seconds kHeadPatience{10};

// A file may come from a slow pipe, and a listing may go to a pager.
constexpr std::chrono::minutes kBodyPatience{10};

StatusOr<std::string> Unescape(std::string_view text) {
  std::string plain;
  for (size_t i = 0; i < text.size(); ++i) {
    auto byte = static_cast<uint8_t>(text[i] == '+' ? ' ' : text[i]);
    if (text[i] == '%') {
      const std::string_view digits = text.substr(i + 1, 2);
      if (digits.size() != 2 ||
          std::from_chars(digits.begin(), digits.end(), byte, 16).ptr != digits.end() ||
          byte == 0) {
        return Invalid("the query has a bad escape in {}", Quote(text));
      }
      i += 2;
    }
    plain += static_cast<char>(byte);
  }
  return plain;
}

int HttpCode(StatusCode code) {
  switch (code) {
    case StatusCode::kNotFound:
      return 404;
    case StatusCode::kUnimplemented:
      return 405;
    case StatusCode::kAlreadyExists:
      return 409;
    case StatusCode::kResourceExhausted:
      return 413;
    case StatusCode::kInternal:
      return 500;
    case StatusCode::kUnavailable:
      return 503;
    default:
      return 400;
  }
}

std::string ErrorBody(const Status& status) {
  std::string body = R"({"error":")";
  for (const char c : Escape(Message(status))) {
    if (c == '"' || c == '\\') body += '\\';
    body += c;
  }
  return body + "\"}\n";
}

}  // namespace

StatusOr<RequestTarget> RequestTarget::Parse(std::string_view target) {
  size_t end = target.find('?');
  RequestTarget parsed = {std::string(target.substr(0, end))};
  while (end != std::string_view::npos) {
    target.remove_prefix(end + 1);
    end = target.find('&');
    const std::string_view pair = target.substr(0, end);
    const size_t equals = pair.find('=');
    if (pair.empty()) continue;
    ASSIGN_OR_RETURN(const std::string name, Unescape(pair.substr(0, equals)));
    ASSIGN_OR_RETURN(const std::string value,
                     Unescape(equals == std::string_view::npos ? "true" : pair.substr(equals + 1)));
    if (value.empty() || !parsed.parameters.emplace(name, value).second) {
      return Invalid("the parameter {} is empty or given twice", Quote(name));
    }
  }
  return parsed;
}

Status RequestTarget::AllowOnly(std::initializer_list<std::string_view> names) const {
  for (const auto& [name, value] : parameters) {
    if (std::ranges::count(names, name) != 0) continue;
    return Invalid("unknown parameter {}; {} takes: {}", Quote(name), path,
                   names.size() == 0 ? "none" : fmt::format("{}", fmt::join(names, ", ")));
  }
  return OkStatus();
}

std::string RequestTarget::Get(const std::string& name) const {
  const auto found = parameters.find(name);
  return found == parameters.end() ? "" : found->second;
}

StatusOr<bool> RequestTarget::Flag(const std::string& name) const {
  const std::string value = Get(name);
  if (value == "true" || value == "1") return true;
  if (value.empty() || value == "false" || value == "0") return false;
  return Invalid("the parameter '{}' must be true or false", name);
}

struct Exchange::Parser : http::request_parser<http::buffer_body> {
  Parser() {
    header_limit(16 << 10);
    body_limit(uint64_t{64} << 30);
  }

  // Takes what it can off the front of `input`.
  Status Take(std::string& input) {
    boost::beast::error_code error;
    input.erase(0, put(boost::asio::buffer(input), error));
    if (!error || error == http::error::need_more || error == http::error::need_buffer)
      return OkStatus();
    return Invalid("the request is not valid HTTP: {}", error.message());
  }
};

Exchange::Exchange(Loop& loop, FileDescriptor socket) : loop_(loop), socket_(std::move(socket)) {}
Exchange::~Exchange() = default;

Task<Status> Exchange::Fill(Clock::duration patience) {
  if (input_.size() > 2 * kChunk)
    co_return Invalid("the request is not valid HTTP: a chunk's header is too long");
  while (!broken_) {
    // Shared, so that a client that waits holds no buffer.
    static std::array<char, kChunk> chunk;
    const ssize_t got = recv(socket_.get(), chunk.data(), chunk.size(), 0);
    const bool must_wait = got < 0 && errno == EAGAIN;
    input_.append(chunk.data(), std::max<ssize_t>(got, 0));
    if (got > 0) co_return OkStatus();
    if (!must_wait) break;
    if (!co_await loop_.Readable(socket_.get(), patience)) break;
  }
  co_return Error(StatusCode::kCancelled, "the request ended too soon; nothing was changed");
}

Task<> Exchange::Identify() {
  ucred peer{};
  socklen_t size = sizeof(peer);
  if (requester_.empty() && getsockopt(socket_.get(), SOL_SOCKET, SO_PEERCRED, &peer, &size) == 0)
    requester_ = co_await DescribeRequester(loop_, peer.uid, peer.pid);
}

Task<StatusOr<bool>> Exchange::ReadHead() {
  parser_ = std::make_unique<Parser>();
  answered_ = streaming_ = false;
  method_.clear();
  const Clock::time_point deadline = Clock::now() + kHeadPatience;
  while (true) {
    if (!input_.empty()) CO_RETURN_IF_ERROR(parser_->Take(input_));
    if (parser_->is_header_done()) break;
    const Status filled = co_await Fill(deadline - Clock::now());
    if (!filled.ok() || Clock::now() > deadline) co_return false;
  }
  const auto& request = parser_->get();
  method_ = std::string(request.method_string());
  wants_continue_ = boost::beast::iequals(request[http::field::expect], "100-continue");
  parser_->eager(true);
  CO_ASSIGN_OR_RETURN(target_,
                      RequestTarget::Parse({request.target().data(), request.target().size()}));
  co_return true;
}

Task<StatusOr<bool>> Exchange::ReadMoreBody(std::string& body) {
  if (std::exchange(wants_continue_, false)) co_await Send("HTTP/1.1 100 Continue\r\n\r\n");
  const size_t had = body.size();
  while (!parser_->is_done()) {
    const size_t waiting = input_.size();
    body.resize(had + waiting);
    parser_->get().body() = {body.data() + had, waiting};
    const Status status = waiting == 0 ? OkStatus() : parser_->Take(input_);
    body.resize(body.size() - parser_->get().body().size);
    CO_RETURN_IF_ERROR(status);
    if (body.size() > had) co_return true;
    if (input_.size() == waiting) CO_RETURN_IF_ERROR(co_await Fill(kBodyPatience));
    co_await loop_.Step();
  }
  co_return false;
}

Task<StatusOr<std::string>> Exchange::ReadBody(size_t most) {
  std::string body;
  const uint64_t stated = parser_->content_length().value_or(0);
  if (stated <= most) body.reserve(stated + kChunk * (stated > kChunk ? 3 : 0));
  for (bool more = true; more;) {
    if (std::max<uint64_t>(stated, body.size()) > most) {
      co_return Exhausted("the request is larger than {} bytes", WithCommas(most));
    }
    // Copying a large body would hold up the control thread.
    const auto enlarge = [&] { body.reserve(2 * body.size()); };
    if (body.size() > 16 * kChunk && body.capacity() - body.size() < 3 * kChunk)
      co_await loop_.WaitForDisk(enlarge);
    CO_ASSIGN_OR_RETURN(more, co_await ReadMoreBody(body));
    if (more) co_await loop_.refusable().Step(Pacer::kMany);
  }
  co_return body;
}

Task<Status> Exchange::ReadLines(absl::FunctionRef<Status(std::string_view, uint32_t)> take,
                                 size_t longest) {
  std::string text;
  uint32_t number = 0;
  for (bool more = true; more;) {
    CO_ASSIGN_OR_RETURN(more, co_await ReadMoreBody(text));
    if (!more) text += '\n';
    size_t begin = 0;
    for (size_t end = 0;
         end = text.find('\n', begin), std::min(end, text.size()) - begin <= longest;
         begin = end + 1) {
      if (end == std::string::npos) break;
      ++number;
      const std::string_view line = Trim(std::string_view(text).substr(begin, end - begin));
      if (!line.empty()) CO_RETURN_IF_ERROR(take(line, number));
      co_await loop_.refusable().Step(2);
    }
    text.erase(0, begin);
    if (text.size() > longest) {
      co_return Exhausted("line {}: it is longer than {} bytes", number + 1, WithCommas(longest));
    }
  }
  co_return OkStatus();
}

Task<bool> Exchange::Send(std::string_view data) {
  while (!data.empty() && !broken_) {
    const ssize_t sent = send(socket_.get(), data.data(), data.size(), MSG_NOSIGNAL);
    if (sent >= 0) {
      data.remove_prefix(sent);
    } else if (errno == EAGAIN) {
      // A client that does not read must not keep its answer in the reserve.
      broken_ = memory::IsShort();
      if (!broken_) broken_ = !co_await loop_.Writable(socket_.get(), kBodyPatience);
    } else {
      broken_ = true;
    }
  }
  co_return !broken_;
}

std::string Exchange::Head(int code, std::string_view type) const {
  const bool stays = parser_ && parser_->is_done() && parser_->get().keep_alive();
  return fmt::format("HTTP/1.1 {} {}\r\nContent-Type: {}\r\n{}", code,
                     std::string(http::obsolete_reason(http::int_to_status(code))), type,
                     stays ? "" : "Connection: close\r\n");
}

Task<bool> Exchange::Respond(int code, std::string_view type, std::string body) {
  answered_ = true;
  const std::string whole = fmt::format("{}Content-Length: {}\r\n\r\n{}", Head(code, type),
                                        body.size(), method_ == "HEAD" ? std::string_view() : body);
  co_return co_await Send(whole);
}

Task<bool> Exchange::Begin(std::string_view type) {
  answered_ = true;
  streaming_ = parser_->get().version() >= 11;
  if (!streaming_) parser_->get().keep_alive(false);
  const std::string head =
      Head(200, type) + (streaming_ ? "Transfer-Encoding: chunked\r\n\r\n" : "\r\n");
  co_return co_await Send(head);
}

Task<bool> Exchange::Write(std::string_view data) {
  const std::string chunk =
      streaming_ ? fmt::format("{:x}\r\n{}\r\n", data.size(), data) : std::string(data);
  if (!data.empty()) co_await Send(chunk);
  co_await loop_.Step(Pacer::kMany);
  co_return !broken_;
}

Task<bool> Exchange::WaitForHangUp(Clock::duration patience) {
  const bool readable = co_await loop_.Readable(socket_.get(), patience);
  broken_ |= readable;
  co_return broken_;
}

Task<bool> Exchange::Finish(Status outcome) {
  // An error in mid-answer can only cut it short, which the client sees.
  if (!outcome.ok() && answered_) co_return false;
  if (!outcome.ok()) co_await Respond(HttpCode(outcome.code()), kJsonType, ErrorBody(outcome));
  if (streaming_) co_await Send("0\r\n\r\n");
  if (parser_ && parser_->is_done()) co_return !broken_ && parser_->get().keep_alive();

  // A client that is still sending would lose the answer to a reset.
  shutdown(socket_.get(), SHUT_WR);
  const Clock::time_point deadline = Clock::now() + std::chrono::seconds(2);
  for (Status status; status.ok() && Clock::now() < deadline;) {
    input_.clear();
    status = co_await Fill(deadline - Clock::now());
    co_await loop_.Step(Pacer::kMany);
  }
  co_return false;
}

}  // namespace roost
