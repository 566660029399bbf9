#include "tools/ctl/client.h"

#include <curl/curl.h>

#include <cctype>
#include <csignal>
#include <cstring>

#include "lib/base/text.h"

namespace roost::ctl {
namespace {

volatile std::sig_atomic_t interrupted = 0;

struct Transfer {
  static size_t Read(char* to, size_t /*one*/, size_t most, void* self) {
    auto& transfer = *static_cast<Transfer*>(self);
    while (transfer.sent == transfer.pending.size() && !transfer.ended) {
      transfer.pending.clear();
      transfer.sent = 0;
      const StatusOr<bool> more = transfer.source(transfer.pending);
      transfer.status = more.status();
      if (!more.ok()) return CURL_READFUNC_ABORT;
      transfer.ended = !*more;
    }
    const size_t size = transfer.pending.copy(to, most, transfer.sent);
    transfer.sent += size;
    return size;
  }

  static size_t Write(char* from, size_t /*one*/, size_t size, void* self) {
    auto& transfer = *static_cast<Transfer*>(self);
    if (transfer.Refused()) {
      transfer.refusal.append(from, size);
    } else {
      transfer.status = transfer.sink({from, size});
    }
    return transfer.status.ok() ? size : 0;
  }

  static int Progress(void* /*self*/, curl_off_t, curl_off_t, curl_off_t, curl_off_t) {
    return interrupted;
  }

  int64_t Ask(CURLINFO what) const {
    int64_t answer = 0;
    curl_easy_getinfo(curl, what, &answer);
    return answer;
  }
  bool Refused() const { return Ask(CURLINFO_RESPONSE_CODE) >= 400; }

  CURL* curl;
  const Client::Source& source;
  const Client::Sink& sink;
  std::string pending;
  size_t sent = 0;
  bool ended = false;
  std::string refusal;
  Status status;
};

Client::Source SourceOf(std::string body) {
  return [body = std::move(body)](std::string& out) -> StatusOr<bool> {
    out = body;
    return false;
  };
}

}  // namespace

void CatchInterrupts() {
  struct sigaction action{};
  action.sa_handler = [](int /*signal*/) { interrupted = 1; };
  for (const int signal : {SIGINT, SIGTERM, SIGHUP}) sigaction(signal, &action, nullptr);
}

bool Interrupted() { return interrupted != 0; }

Url& Url::With(std::string_view name, std::string_view value) {
  if (value.empty()) return *this;
  text_ += fmt::format("{}{}=", text_.find('?') == std::string::npos ? '?' : '&', name);
  for (const uint8_t c : value)
    text_ +=
        std::isalnum(c) != 0 ? std::string(1, static_cast<char>(c)) : fmt::format("%{:02x}", c);
  return *this;
}

Client::Client(std::string socket)
    : socket_(std::move(socket)), curl_(curl_easy_init(), curl_easy_cleanup) {}

Status Client::Stream(const char* method, const Url& url, const Source& source, const Sink& sink) {
  CURL* const curl = curl_.get();
  Transfer transfer = {curl, source, sink};
  const std::unique_ptr<curl_slist, void (*)(curl_slist*)> headers(
      curl_slist_append(nullptr, "Expect:"), curl_slist_free_all);
  curl_easy_reset(curl);
  curl_easy_setopt(curl, CURLOPT_UNIX_SOCKET_PATH, socket_.c_str());
  curl_easy_setopt(curl, CURLOPT_PROXY, "");
  curl_easy_setopt(curl, CURLOPT_URL, ("http://localhost" + url.text()).c_str());
  curl_easy_setopt(curl, CURLOPT_HTTPHEADER, headers.get());
  curl_easy_setopt(curl, CURLOPT_UPLOAD, source ? 1L : 0L);
  curl_easy_setopt(curl, CURLOPT_CUSTOMREQUEST, method);
  // A streamed body cannot be sent again on a connection that turns out to be closed.
  curl_easy_setopt(curl, CURLOPT_FORBID_REUSE, 1L);
  curl_easy_setopt(curl, CURLOPT_READFUNCTION, Transfer::Read);
  curl_easy_setopt(curl, CURLOPT_READDATA, &transfer);
  curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, Transfer::Write);
  curl_easy_setopt(curl, CURLOPT_WRITEDATA, &transfer);
  curl_easy_setopt(curl, CURLOPT_XFERINFOFUNCTION, Transfer::Progress);
  curl_easy_setopt(curl, CURLOPT_NOPROGRESS, 0L);
  const CURLcode result = curl_easy_perform(curl);

  if (transfer.Refused()) {
    const StatusOr<Json> refusal = ParseJson(transfer.refusal);
    const bool explained =
        refusal.ok() && refusal->is_object() && refusal->value("error", Json()).is_string();
    return Error(StatusCode::kAborted, "{}",
                 explained ? (*refusal)["error"].get<std::string>() : "the request was refused");
  }
  if (transfer.status.code() == StatusCode::kCancelled || Interrupted()) return OkStatus();
  if (!transfer.status.ok() || result == CURLE_OK) return transfer.status;
  if (result != CURLE_COULDNT_CONNECT && result != CURLE_COULDNT_RESOLVE_HOST) {
    return Error(StatusCode::kUnavailable, "lost the daemon at {}: {}", Escape(socket_),
                 curl_easy_strerror(result));
  }
  const auto cause = static_cast<int>(transfer.Ask(CURLINFO_OS_ERRNO));
  return Error(StatusCode::kUnavailable, "cannot reach roostd at {}: {}; {}", Escape(socket_),
               cause != 0 ? std::strerror(cause) : curl_easy_strerror(result),
               cause == EACCES ? "join the group roost, or use sudo"
                               : "is it running? --socket names another");
}

StatusOr<Json> Client::Upload(const char* method, const Url& url, const Source& source) {
  std::string answer;
  RETURN_IF_ERROR(Stream(method, url, source, [&](std::string_view piece) {
    answer += piece;
    return OkStatus();
  }));
  if (Interrupted()) return Error(StatusCode::kCancelled, "interrupted");
  return ParseJson(answer);
}

StatusOr<Json> Client::Call(const char* method, const Url& url, const Json& body) {
  return Upload(method, url, body.is_null() ? nullptr : SourceOf(Dump(body)));
}

Status Client::Lines(const char* method, const Url& url, std::string body, const Sink& take_line) {
  return Lines(method, url, body.empty() ? nullptr : SourceOf(std::move(body)), take_line);
}

Status Client::Lines(const char* method, const Url& url, const Source& source,
                     const Sink& take_line) {
  std::string partial;
  return Stream(method, url, source, [&](std::string_view piece) {
    partial += piece;
    size_t begin = 0;
    for (size_t end = 0; (end = partial.find('\n', begin)) != std::string::npos; begin = end + 1) {
      RETURN_IF_ERROR(take_line(std::string_view(partial).substr(begin, end - begin)));
    }
    partial.erase(0, begin);
    return OkStatus();
  });
}

}  // namespace roost::ctl
