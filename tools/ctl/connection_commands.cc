#include <set>

#include "lib/formats/rules/match_syntax.h"
#include "tools/ctl/support.h"

namespace roost::ctl {
namespace {

// `[proto P] [from PREFIX] [to PREFIX]`
StatusOr<Url> ConnectionsUrl(const Arguments& arguments) {
  constexpr std::array<std::string_view, 3> kWords = {"proto", "from", "to"};
  const std::string line = arguments.Line();
  Url url = "/v1/connections";
  std::set<std::string> seen;
  for (Words words(line); !words.done();) {
    const std::string word = Lower(words.Next());
    if (std::ranges::count(kWords, word) == 0)
      return Ungrammatical("unexpected word {}; {}", Quote(word), Hint(word, kWords));
    if (!seen.insert(word).second) return Ungrammatical("'{}' is given twice", word);
    ASSIGN_OR_RETURN(const auto value, words.Expect(fmt::format("the value of '{}'", word)));
    RETURN_IF_ERROR(word == "proto" ? ParseProtocol(value).status() : ParsePrefix(value).status());
    url.With(word == "proto" ? "protocol" : word, value);
  }
  return url;
}

Status RemoveConnections(const Arguments& arguments, const char* method, const Url& url) {
  ASSIGN_OR_RETURN(const Json answer, Connect(arguments).Call(method, url));
  fmt::print("{}\n", arguments.json()
                         ? Dump(answer)
                         : WithCommas(answer.at("removed").get<uint64_t>()) + " removed");
  return OkStatus();
}

}  // namespace

std::string FormatConnection(const Json& connection) {
  std::string text =
      fmt::format("{} {} {}", TextOf(connection.at("protocol")), TextOf(connection.at("source")),
                  TextOf(connection.at("destination")));
  if (connection.contains("icmp_id")) text += " icmp-id " + TextOf(connection["icmp_id"]);
  const std::string state = TextOf(connection.at("state"));
  text += " " + state;
  if (connection.value("tcp_state", state) != state)
    text += fmt::format(" ({})", TextOf(connection["tcp_state"]));
  return fmt::format("{} expires {}s", text, TextOf(connection.at("expires")));
}

Status ShowConnections(const Arguments& arguments) {
  ASSIGN_OR_RETURN(const Url url, ConnectionsUrl(arguments));
  return List(arguments, url, ByRecord(FormatConnection));
}

Status DeleteConnections(const Arguments& arguments) {
  if (Words(arguments.Line()).done())
    return Ungrammatical("give proto, from or to; `conn flush` deletes all");
  ASSIGN_OR_RETURN(const Url url, ConnectionsUrl(arguments));
  return RemoveConnections(arguments, "DELETE", url);
}

Status FlushConnections(const Arguments& arguments) {
  return RemoveConnections(arguments, "POST", "/v1/connections/flush");
}

}  // namespace roost::ctl
