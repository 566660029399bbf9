#include <malloc.h>
#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <cerrno>

#include "daemon/api/handlers.h"
#include "daemon/control/appliance.h"
#include "lib/base/memory.h"
#include "lib/base/text.h"

namespace roost {
namespace {

constexpr int kMostClients = 256;
constexpr int kMostRefused = 32;

struct Endpoint {
  std::string_view method;
  std::string_view path;
  api::Handler* handler;
  std::initializer_list<std::string_view> parameters;
  Audience audience = Audience::kOperators;
};

api::Handler GetIndex;

// NOLINTNEXTLINE(modernize-avoid-c-arrays): the parameter lists live as long as a plain array does.
const Endpoint kEndpoints[] = {
    {"GET", "/metrics", api::GetMetrics, {}, Audience::kMonitors},
    {"GET", "/healthz", api::GetHealth, {}, Audience::kMonitors},
    {"GET", "/v1", GetIndex},
    {"GET", "/v1/stats", api::GetStats},
    {"GET", "/v1/ports", api::GetPorts},
    {"PUT", "/v1/ports", api::PutPort},
    {"POST", "/v1/reload", api::PostReload},
    {"GET", "/v1/neighbours", api::GetNeighbours},
    {"PUT", "/v1/neighbours", api::PutNeighbour},
    {"DELETE", "/v1/neighbours", api::DeleteNeighbour},
    {"POST", "/v1/ping", api::PostPing},
    {"GET", "/v1/routes", api::GetRoutes, {"prefix", "tag"}},
    {"POST", "/v1/routes", api::WriteRoute},
    {"PUT", "/v1/routes", api::WriteRoute},
    {"DELETE", "/v1/routes", api::WriteRoute},
    {"POST", "/v1/routes/load", api::LoadRoutes, {"tag", "replace", "dry_run", "allow_empty"}},
    {"POST", "/v1/routes/flush", api::FlushRoutes, {"tag"}},
    {"POST", "/v1/routes/lookup", api::LookUpRoutes},
    {"GET", "/v1/flows", api::GetFlows},
    {"PUT", "/v1/flows", api::PutFlow},
    {"DELETE", "/v1/flows", api::DeleteFlow},
    {"POST", "/v1/flows/lookup", api::LookUpFlow},
    {"POST", "/v1/flows/load", api::LoadFlows},
    {"POST", "/v1/flows/flush", api::FlushFlows},
    {"POST", "/v1/flows/resize", api::ResizeFlows},
    {"GET", "/v1/rules", api::GetRules},
    {"POST", "/v1/rules", api::WriteRule},
    {"PUT", "/v1/rules", api::WriteRule},
    {"DELETE", "/v1/rules", api::DeleteRule},
    {"POST", "/v1/rules/load", api::LoadRules, {"replace", "dry_run", "allow_empty"}},
    {"POST", "/v1/rules/flush", api::FlushRules},
    {"GET", "/v1/sets", api::GetSets},
    {"DELETE", "/v1/sets", api::DestroySet, {"name"}},
    {"GET", "/v1/sets/entries", api::GetSetEntries, {"name"}},
    {"DELETE", "/v1/sets/entries", api::DeleteSetEntries, {"name"}},
    {"POST",
     "/v1/sets/load",
     api::LoadSet,
     {"name", "timeout", "except", "force", "replace", "dry_run", "allow_empty"}},
    {"POST", "/v1/sets/flush", api::FlushSet, {"name"}},
    {"POST", "/v1/sets/lookup", api::LookUpInSet, {"name"}},
    {"GET", "/v1/connections", api::GetConnections, {"protocol", "from", "to"}},
    {"DELETE", "/v1/connections", api::DeleteConnections, {"protocol", "from", "to"}},
    {"POST", "/v1/connections/flush", api::FlushConnections},
    {"POST", "/v1/explain", api::PostExplain},
    {"POST", "/v1/classify", api::PostClassify, {"iif", "iif_by_route"}},
    {"GET", "/v1/capture", api::GetCapture, {"port", "filter", "count", "dropped"}},
    {"GET", "/v1/talkers", api::GetTalkers, {"by", "count"}},
    {"GET", "/v1/backup", api::GetBackup},
    {"POST", "/v1/restore", api::PostRestore, {"dry_run"}},
};

Task<Status> GetIndex(Appliance& /*appliance*/, Exchange& exchange) {
  std::vector<std::string> entries;
  for (const Endpoint& endpoint : kEndpoints) {
    const char* const quote = endpoint.parameters.size() == 0 ? "" : "\"";
    entries.push_back(fmt::format(R"({{"method":"{0}","path":"{1}","parameters":[{2}{3}{2}]}})",
                                  endpoint.method, endpoint.path, quote,
                                  fmt::join(endpoint.parameters, "\",\"")));
  }
  const std::string body = fmt::format("[{}]\n", fmt::join(entries, ","));
  co_await exchange.Respond(200, kJsonType, body);
  co_return OkStatus();
}

StatusOr<api::Handler*> FindHandler(const Exchange& exchange, Audience audience) {
  const std::string& path = exchange.target().path;
  std::vector<std::string_view> methods;
  for (const Endpoint& endpoint : kEndpoints) {
    if (endpoint.path != path || endpoint.audience < audience) continue;
    methods.push_back(endpoint.method);
    // Monitors probe with HEAD, and add parameters of their own to get past caches.
    const bool for_monitors = endpoint.audience == Audience::kMonitors;
    if (endpoint.method != exchange.method() && !(for_monitors && exchange.method() == "HEAD"))
      continue;
    if (!for_monitors) RETURN_IF_ERROR(exchange.target().AllowOnly(endpoint.parameters));
    return endpoint.handler;
  }
  if (!methods.empty())
    return Error(StatusCode::kUnimplemented, "{} takes {}", path, fmt::join(methods, ", "));
  return NotFound("there is no {}; {}", Quote(path),
                  audience == Audience::kMonitors ? "this listener has /metrics and /healthz"
                                                  : "GET /v1 lists the routes");
}

Task<Status> Answer(Appliance& appliance, Exchange& exchange, Audience audience) {
  CO_ASSIGN_OR_RETURN(api::Handler* const handler, FindHandler(exchange, audience));
  Status outcome;
  try {
    if (exchange.method() != "GET" && audience == Audience::kOperators)
      co_await exchange.Identify();
    outcome = co_await handler(appliance, exchange);
  } catch (const std::bad_alloc&) {
    outcome = memory::Shortage();
  }
  if (!outcome.ok() && Message(outcome).ends_with(Message(memory::Shortage()))) {
    ++appliance.memory_refusals;
    LogWarning("memory is short: refused {} {}", Escape(exchange.method()), exchange.target().path);
  }
  co_return outcome;
}

// Clients are counted by the references to `refcount`. The listener holds one too.
Task<> Converse(Appliance& appliance, Loop& loop, FileDescriptor socket, Audience audience,
                [[maybe_unused]] std::shared_ptr<void> refcount, bool refused) {
  Exchange exchange(loop, std::move(socket));
  if (refused) {
    co_await exchange.Finish(Error(StatusCode::kUnavailable,
                                   "the daemon has {} clients, which is the most", kMostClients));
    co_return;
  }
  for (bool more = true; more;) {
    const StatusOr<bool> asked = co_await exchange.ReadHead();
    if (asked.ok() && !*asked) break;
    Status outcome = asked.status();
    const Clock::time_point start = Clock::now();
    if (outcome.ok()) outcome = co_await Answer(appliance, exchange, audience);
    // A long request leaves much scratch memory, which malloc would keep.
    if (Clock::now() - start > std::chrono::milliseconds(100)) malloc_trim(0);
    more = co_await exchange.Finish(outcome);
    co_await loop.Step(Pacer::kMany);
  }
}

}  // namespace

Task<> Serve(Appliance& appliance, Loop& loop, int listener, Audience audience) {
  const auto refcount = std::make_shared<char>();
  while (true) {
    FileDescriptor socket(accept4(listener, nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC));
    if (socket) {
      // A few more are told why they are refused, and the rest are just closed.
      const int64_t clients = refcount.use_count();
      if (clients <= kMostClients + kMostRefused)
        loop.Spawn(Converse(appliance, loop, std::move(socket), audience, refcount,
                            clients > kMostClients));
      co_await loop.Yield();
    } else if (errno == EAGAIN) {
      co_await loop.Readable(listener);
    } else {
      co_await loop.Sleep(std::chrono::milliseconds(50));  // Out of descriptors, most likely.
    }
  }
}

}  // namespace roost
