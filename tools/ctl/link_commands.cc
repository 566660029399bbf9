// Ports and their reload, neighbours and ping.
#include <algorithm>
#include <thread>

#include "tools/ctl/support.h"

namespace roost::ctl {
namespace {

// `ADDRESS`, and then any of `keys` with a value. ADDRESS%PORT stands for `dev PORT`.
StatusOr<Json> AddressAndFields(const Arguments& arguments,
                                std::initializer_list<std::string_view> keys) {
  const std::string line = arguments.Line();
  Words words(line);
  const std::string_view first = words.Next();
  const size_t zone = first.find('%');
  ASSIGN_OR_RETURN(const IpAddress address, ParseAddress(first.substr(0, zone)));
  Json fields = {{"address", ToString(address)}};
  if (zone != std::string_view::npos) fields["dev"] = first.substr(zone + 1);
  while (std::ranges::count(keys, words.Peek()) != 0 && !fields.contains(words.Peek())) {
    const std::string key(words.Next());
    ASSIGN_OR_RETURN(fields[key], words.Expect(fmt::format("the value of '{}'", key)));
  }
  RETURN_IF_ERROR(words.ExpectEnd());
  return fields;
}

std::string FormatPort(const Json& port) {
  std::string text = fmt::format("{}: {}{}", TextOf(port.at("name")), TextOf(port.at("link")),
                                 port.at("enabled") == true ? "" : " (disabled)");
  for (const char* field : {"mac", "mtu", "port", "vlan", "interface", "device", "driver", "queues",
                            "bond", "mode", "host"}) {
    if (port.contains(field)) text += fmt::format(" {} {}", field, Escape(TextOf(port[field])));
  }
  if (port.contains("card")) {
    text += "\n   ";
    for (const auto& item : port["card"].items()) {
      if (!item.value().is_null()) text += fmt::format(" {} {}", item.key(), TextOf(item.value()));
    }
  }
  for (const Json& member : port.value("members", Json::array())) {
    text +=
        fmt::format("\n    member {} {}", TextOf(member.at("name")), TextOf(member.at("state")));
    if (!member.at("partner").is_null()) text += " partner " + TextOf(member["partner"]);
  }
  for (const Json& address : port.at("addresses")) text += "\n    " + TextOf(address);
  return text;
}

std::string FormatEcho(const Json& echo, uint64_t sequence) {
  if (echo.at("result") == "timeout") return fmt::format("seq {}: no answer", sequence);
  if (echo.at("result") == "error")
    return fmt::format("seq {}: {} says: {}", sequence, TextOf(echo.at("from")),
                       TextOf(echo.at("error")));
  return fmt::format("seq {}: reply from {} ttl {} time {:.3f} ms", sequence,
                     TextOf(echo.at("from")), TextOf(echo.at("ttl")), echo.at("ms").get<double>());
}

}  // namespace

std::string FormatNeighbour(const Json& neighbour) {
  const Json& mac = neighbour.at("lladdr");
  return fmt::format("{} dev {} {}{}", TextOf(neighbour.at("address")), TextOf(neighbour.at("dev")),
                     mac.is_null() ? "" : "lladdr " + TextOf(mac) + " ",
                     TextOf(neighbour.at("state")));
}

Status AddNeighbour(const Arguments& arguments) {
  ASSIGN_OR_RETURN(const Json neighbour, AddressAndFields(arguments, {"lladdr", "dev"}));
  if (!neighbour.contains("lladdr")) return Ungrammatical("'lladdr MAC' is missing");
  return Change(arguments, "PUT", "/v1/neighbours", neighbour);
}

Status DeleteNeighbour(const Arguments& arguments) {
  ASSIGN_OR_RETURN(const Json neighbour, AddressAndFields(arguments, {"lladdr", "dev"}));
  return Change(arguments, "DELETE", "/v1/neighbours", neighbour);
}

Status ShowNeighbours(const Arguments& arguments) {
  return List(arguments, "/v1/neighbours", ByRecord(FormatNeighbour));
}

Status ShowPorts(const Arguments& arguments) {
  ASSIGN_OR_RETURN(const Json ports, Connect(arguments).Call("GET", "/v1/ports"));
  Listing listing(arguments, ByRecord(FormatPort));
  for (const Json& port : ports) RETURN_IF_ERROR(listing.Add(Dump(port)));
  listing.End();
  return OkStatus();
}

Status SetPort(const Arguments& arguments) {
  const std::vector<std::string>& words = arguments.words;
  if (words.size() != 2 || (words[1] != "up" && words[1] != "down"))
    return Ungrammatical("give a port, and up or down");
  return Change(arguments, "PUT", "/v1/ports", {{"name", words[0]}, {"enabled", words[1] == "up"}});
}

Status Reload(const Arguments& arguments) {
  ASSIGN_OR_RETURN(const Json answer, Connect(arguments).Call("POST", "/v1/reload"));
  for (const Json& warning : answer.at("warnings"))
    fmt::print(stderr, "warning: {}\n", TextOf(warning));
  if (arguments.json()) {
    fmt::print("{}\n", Dump(answer));
    return OkStatus();
  }
  for (const Json& change : answer.at("changed")) fmt::print("changed {}\n", TextOf(change));
  if (answer.at("changed").empty()) fmt::print("nothing has changed\n");
  for (const Json& what : answer.at("needs_restart"))
    fmt::print("the change of {} needs a restart\n", TextOf(what));
  return OkStatus();
}

Status Ping(const Arguments& arguments) {
  ASSIGN_OR_RETURN(Json request, AddressAndFields(arguments, {"dev"}));
  ASSIGN_OR_RETURN(const uint64_t count, arguments.Number("--count", 1, 1'000'000, 3));
  ASSIGN_OR_RETURN(const double interval, arguments.Decimal("--interval", 0, 3600, 1));
  ASSIGN_OR_RETURN(const double timeout, arguments.Decimal("--timeout", 0.001, 60, 1));
  ASSIGN_OR_RETURN(request["size"], arguments.Number("--size", 0, 65'507, 56));
  ASSIGN_OR_RETURN(request["ttl"], arguments.Number("--ttl", 1, 255, 64));
  request["timeout_ms"] = static_cast<uint64_t>(timeout * 1000);

  CatchInterrupts();
  Client client = Connect(arguments);
  Json echoes = Json::array();
  uint64_t received = 0;
  for (auto next = std::chrono::steady_clock::now(); echoes.size() < count && !Interrupted();) {
    if (std::chrono::steady_clock::now() < next) {
      std::this_thread::sleep_for(std::chrono::milliseconds(2));
      continue;
    }
    next = std::chrono::steady_clock::now() +
           std::chrono::microseconds(static_cast<int64_t>(interval * 1e6));
    const StatusOr<Json> echo = client.Call("POST", "/v1/ping", request);
    if (Interrupted()) break;
    RETURN_IF_ERROR(echo.status());
    echoes.push_back(*echo);
    received += echo->at("result") == "reply" ? 1 : 0;
    if (!arguments.json()) fmt::print("{}\n", FormatEcho(*echo, echoes.size()));
    std::ignore = std::fflush(stdout);
  }
  fmt::print("{}\n",
             arguments.json()
                 ? Dump({{"sent", echoes.size()}, {"received", received}, {"echoes", echoes}})
                 : fmt::format("{} sent, {} received", echoes.size(), received));
  return received != 0 ? OkStatus() : NotFound("no reply from {}", TextOf(request["address"]));
}

}  // namespace roost::ctl
