// Lists and removes connections.
#include "daemon/api/support.h"
#include "lib/formats/rules/rule_syntax.h"

namespace roost::api {
namespace {

StatusOr<ConnectionFilter> FilterOf(const RequestTarget& target) {
  ConnectionFilter filter;
  if (target.parameters.contains("protocol")) {
    ASSIGN_OR_RETURN(filter.protocol, ParseProtocol(target.Get("protocol")));
    filter.any_icmp = Lower(target.Get("protocol")) == "icmp";
  }
  for (const auto& [name, prefix] : {std::pair("from", &filter.from), {"to", &filter.to}}) {
    if (!target.parameters.contains(name)) continue;
    const StatusOr<IpPrefix> parsed = ParsePrefix(target.Get(name));
    RETURN_IF_ERROR(At(name, parsed.status()));
    *prefix = *parsed;
  }
  if (filter.from && filter.to && filter.from->is_v6() != filter.to->is_v6())
    return Invalid("{} and {} are not of one family", *filter.from, *filter.to);
  return filter;
}

// Records never move, so one that lasts is listed exactly once. False once the client has left.
template <typename Family>
Task<bool> ListConnections(Appliance& appliance, Exchange& exchange,
                           const track::ConnectionTable<Family>& table,
                           const ConnectionFilter& filter) {
  const uint32_t end = table.end();
  for (uint32_t first = 1; first < end; first += kRecordsPerChunk) {
    const track::Moment moment = appliance.dataplane.tables.Now();
    std::string out;
    for (uint32_t number = first; number < std::min<size_t>(end, first + kRecordsPerChunk);
         ++number) {
      const auto connection = table.Read(number, moment);
      if (connection && filter.Matches(connection->tuple()))
        out += Dump(ConnectionJson(*connection, moment)) + "\n";
    }
    if (!out.empty()) {
      const bool listening = co_await exchange.Write(out);
      if (!listening) co_return false;
    }
    co_await appliance.loop.Step(Pacer::kMany);
  }
  co_return true;
}

Task<Status> RemoveConnections(Appliance& appliance, Exchange& exchange, ConnectionFilter filter) {
  Json answer;
  const uint64_t removed = co_await appliance.connections.Remove(filter);
  std::string what = exchange.method() == "DELETE" ? "conn del" : "conn flush";
  for (const auto& [name, value] : exchange.target().parameters)
    what += fmt::format(" {} {}", name, Escape(value));
  LogChange(what, fmt::format("{} removed", removed), exchange.requester());
  answer["removed"] = removed;
  co_return co_await Reply(exchange, answer);
}

}  // namespace

template <typename Family>
Json ConnectionJson(const track::Connection<Family>& connection, const track::Moment& moment) {
  const auto& [key, state, seen] = connection;
  const FlowTuple tuple = connection.tuple();
  const int32_t left = moment.limits.Of(state) - std::max(0, track::Since(seen, moment.now));
  Json json;
  json["protocol"] = FormatProtocol(tuple.protocol, tuple.is_v6());
  json["source"] = FormatEndpoint(tuple.source, tuple.source_port);
  json["destination"] = FormatEndpoint(tuple.destination, tuple.destination_port);
  json["state"] =
      ToString(state.Has(track::State::kAnswered) ? PacketState::kEstablished : PacketState::kNew);
  json["expires"] = (std::max(0, left) + track::kTicksPerSecond - 1) / track::kTicksPerSecond;
  if (tuple.protocol == protocol::kTcp) json["tcp_state"] = track::TcpStateName(state.phase);
  if (state.phase == track::Phase::kQuery) json["icmp_id"] = uint16_t{key.source_port};
  return json;
}

template Json ConnectionJson(const track::Connection<Ipv4>&, const track::Moment&);
template Json ConnectionJson(const track::Connection<Ipv6>&, const track::Moment&);

Task<Status> GetConnections(Appliance& appliance, Exchange& exchange) {
  CO_ASSIGN_OR_RETURN(const ConnectionFilter filter, FilterOf(exchange.target()));
  const std::shared_ptr<track::Tables> tables = appliance.connections.tables();
  bool listening = co_await exchange.Begin(kLinesType);
  if (listening && tables)
    listening = co_await ListConnections(appliance, exchange, tables->connections.v4, filter);
  if (listening && tables)
    co_await ListConnections(appliance, exchange, tables->connections.v6, filter);
  co_return OkStatus();
}

Task<Status> DeleteConnections(Appliance& appliance, Exchange& exchange) {
  CO_ASSIGN_OR_RETURN(const ConnectionFilter filter, FilterOf(exchange.target()));
  if (!filter.protocol && !filter.from && !filter.to)
    co_return Invalid("give protocol, from or to; /v1/connections/flush removes all");
  co_return co_await RemoveConnections(appliance, exchange, filter);
}

Task<Status> FlushConnections(Appliance& appliance, Exchange& exchange) {
  return RemoveConnections(appliance, exchange, {});
}

}  // namespace roost::api
